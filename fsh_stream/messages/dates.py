"""Dates and times of day in text, as nanoseconds."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fsh_stream.errors import InputError, shown
from fsh_stream.typing import Array
from fsh_stream.units import NANOSECONDS, SECOND

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<utc>z|utc|gmt)?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_hours>[01]?[0-9])(?::?(?P<zone_minutes>[0-5][0-9]))?)?"
)
_YEAR, _DAY = r"(?P<year>[0-9]{4})", r"(?P<day>[0-9]{1,2})"
_MONTH, _MONTH_NAME = r"(?P<month>[0-9]{1,2})", rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY_FIRST, _MONTH_FIRST = rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}", rf"{_MONTH}[-/]{_DAY}[-/]{_YEAR}"
_DATES = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    rf"{_YEAR}(?P<month>[0-9]{{2}})(?P<day>[0-9]{{2}})",
    _DAY_FIRST,
    _MONTH_FIRST,
    rf"{_DAY}[- ]{_MONTH_NAME}[- ,]+{_YEAR}",
    rf"{_MONTH_NAME} {_DAY},? {_YEAR}",
)
TIME_OF_DAY = rf"^{_CLOCK}$"
_YEARS = (1824, 2115)


class Instants(NamedTuple):
    ns: Array
    valid: Array
    zoned: Array  # whether the text said its zone, so that `ns` is UTC already


def _pattern(date: str) -> str:
    return rf"^{date}(?:[td_,\s-]+{_CLOCK})?$"


def find_pattern(cells: pl.Series, place: str) -> str:
    """The pattern that reads most of these cells."""
    cells = cells.drop_nulls()
    best, most = _pattern(_DATES[0]), 0
    for pattern in (*map(_pattern, _DATES), TIME_OF_DAY):
        found = parse(cells, pattern)
        if (count := int(found.valid.sum())) > most:
            best, most, times = pattern, count, found.ns[found.valid]
        elif count == most > 0 and not np.array_equal(times, found.ns[found.valid]):
            raise InputError(
                f"{place}: {shown(cells[0])} may have the day or the month first; "
                "pass --time-format, such as '%d/%m/%Y %H:%M:%S' or '%m/%d/%Y %H:%M:%S'"
            )
        if most == len(cells) and pattern != _pattern(_DAY_FIRST):
            break
    return best


def parse(cells: pl.Series, pattern: str) -> Instants:
    parts = cells.str.strip_chars().str.to_lowercase().str.extract_groups(pattern).struct.unnest()

    def number(name: str, default: int = 0) -> Array:
        if name not in parts.columns:
            return np.full(len(parts), default)
        text = parts[name]
        if name == "month" and "jan" in pattern:
            text = text.replace(_MONTHS, [str(month) for month in range(1, 13)])
        elif name == "fraction":
            text = text.str.slice(0, 9).str.pad_end(9, "0")
        return text.cast(pl.Int64).fill_null(default).to_numpy()

    def says(name: str, text: str) -> Array:
        return parts[name].eq_missing(text).to_numpy()

    year, month, day = number("year", 1970), number("month", 1), number("day", 1)
    hour, minute, second = number("hour"), number("minute"), number("second")
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    twelve_hours = parts["half"].is_not_null().to_numpy()
    valid = parts.to_series().is_not_null().to_numpy() & (days.astype("datetime64[M]") == months)
    valid &= (year >= _YEARS[0]) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12)
    valid &= (hour < np.where(twelve_hours, 13, 24)) & (minute < 60) & (second < 60)
    hour = np.where(twelve_hours, hour % 12 + 12 * says("half", "pm"), hour)
    east = (number("zone_hours") * 60 + number("zone_minutes")) * np.where(says("sign", "-"), -1, 1)
    seconds = (hour * 60 + minute - east) * 60 + second
    ns = np.where(valid, days.astype(np.int64), 0) * NANOSECONDS["d"] + seconds * SECOND + number("fraction")
    return Instants(ns, valid, (parts["utc"].is_not_null() | parts["sign"].is_not_null()).to_numpy())


def from_zone(wall_ns: Array, zone: str) -> pl.Series:
    """Wall-clock times in UTC. Null for one that a change of the clocks skips or repeats."""
    times = pl.Series(wall_ns).cast(pl.Datetime("ns"))
    try:
        return times.dt.replace_time_zone(zone, ambiguous="null", non_existent="null").to_physical()
    except pl.exceptions.PolarsError:
        raise InputError(f"timezone: {shown(zone)} is not known; write one like America/New_York") from None
