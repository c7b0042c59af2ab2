"""A frame's time column as exact nanoseconds, by the rules that files follow."""

import re
import warnings
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from fsh_stream.errors import InputError, MessageError, shown
from fsh_stream.messages.columns import RECENT_EPOCHS, epoch_unit, split_unit
from fsh_stream.messages.single import NUMERAL, each_row, malformed, read_time
from fsh_stream.messages.tables import Table, has_zone, is_null
from fsh_stream.typing import Array
from fsh_stream.units import NANOSECONDS, TIME_LIMIT, timedelta_ns

_DAY = NANOSECONDS["d"]
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        return bool(NUMERAL.fullmatch(value)) and not _DIGITS_OF_A_DATE.fullmatch(value)
    return isinstance(value, Real | Decimal) and not isinstance(value, bool | np.timedelta64)


def _unit_of(name: str, numbers: Array, whole: bool, unit_ns: int, may_be_epoch: bool) -> int:
    """Nanoseconds in one unit of a column of these finite numbers."""
    plain, stated = split_unit(name)
    if stated or not len(numbers):
        return NANOSECONDS[stated or "ns"]
    middle = float(np.median(numbers))
    if plain == "ts" and whole:
        recent = epoch_unit(numbers.min(), numbers.max(), RECENT_EPOCHS) if may_be_epoch else None
        if recent not in (None, "ns"):
            warnings.warn(
                f"{name} is read as {recent} since 1970; call it ts_ns for nanoseconds", stacklevel=2
            )
        return NANOSECONDS[recent or "ns"]
    epoch = epoch_unit(middle, middle)
    if plain == "ts" and not epoch and not (numbers % 1).any():
        raise malformed(f"{name} must be integer nanoseconds, not {shown(float(numbers[0]))}").at_row(0)
    if plain.startswith("date") and _DIGITS_OF_A_DATE.fullmatch(f"{middle:.0f}"[:8]) and not epoch:
        raise malformed(f"{name} {middle:.0f} may be a date or a count; make it a date, or call it time")
    return NANOSECONDS[epoch] if epoch and abs(middle) * unit_ns > TIME_LIMIT else unit_ns


def _from_numbers(column: Array, name: str, unit_ns: int, may_be_epoch: bool) -> Array:
    if column.dtype.kind in "iuf":
        numbers, whole = column.astype(float), column.dtype.kind != "f"
    else:
        values = column.tolist()
        numbers = np.array(each_row(values, lambda value: float(value) if _is_number(value) else np.nan))
        whole = all(is_null(value) or str(value).lstrip("-").isdecimal() for value in values)
    scale = _unit_of(name, numbers[np.isfinite(numbers)], whole, unit_ns, may_be_epoch)
    if column.dtype.kind in "iu" and np.abs(numbers).max(initial=0) * scale < TIME_LIMIT:
        return column.astype(np.int64) * scale

    def read(value: Any) -> int:
        if not _is_number(value):
            return read_time(value, name)
        exact = Decimal(str(value if isinstance(value, str | Integral | Decimal) else float(value)))
        if not exact.is_finite():
            raise MessageError("not_finite", f"{name} must be finite, not {shown(value)}")
        return read_time(round(exact * scale), name)  # by its decimals, as a file's text is read

    return np.array(each_row(column.tolist(), read), np.int64)


def _from_text(texts: list[str], name: str) -> tuple[Array, Array]:
    import polars as pl

    from fsh_stream.messages import dates

    try:
        cells = pl.Series(texts, dtype=pl.String)
        found = dates.parse(cells, dates.find_pattern(cells.gather_every(1 + len(cells) // 2000), name))
    except (InputError, UnicodeError) as error:
        raise malformed(f"{str(error).partition(';')[0]}; convert the column to dates") from None
    times = found.ns.copy()
    for row in np.flatnonzero(~found.valid).tolist():
        try:
            times[row] = read_time(texts[row], name)
        except MessageError as error:
            raise error.at_row(row) from None
    return times, found.zoned


def _from_dates(column: Array, name: str) -> tuple[Array, Array | bool]:
    """Nanoseconds, and whether each is the same in any time zone."""
    kind = column.dtype.kind
    if kind in "mM" and not np.isnat(column).any():
        exact = column.astype(f"{kind}8[ns]")
        if np.array_equal(exact.astype(column.dtype), column):
            return exact.view(np.int64), kind == "m"
    values = list(column) if kind in "mM" else column.tolist()
    if values and all(isinstance(value, str | time) for value in values):
        return _from_text(list(map(str, values)), name)

    def read(value: Any) -> int:
        if isinstance(value, timedelta | np.timedelta64):
            value = timedelta_ns(value) if value == value else None
        elif isinstance(value, date) and not isinstance(value, datetime):
            value = value.isoformat()
        return read_time(value if value == value else None, name)

    zoned = [isinstance(value, timedelta) or getattr(value, "tzinfo", None) is not None for value in values]
    return np.array(each_row(values, read), np.int64), np.array(zoned, bool)


def _holds_numbers(column: Array) -> bool:
    if column.dtype.kind not in "OU":
        return column.dtype.kind in "iuf"
    return _is_number(next((value for value in column[:100].tolist() if not is_null(value)), None))


def frame_times(table: Table, unit_ns: int, timezone: str | None, may_be_epoch: bool) -> Array:
    """Dates that name no zone are in `timezone`, or UTC. Times of day count from a date column, if any.

    `may_be_epoch` is false once a stream counts its nanoseconds from an origin of its own.
    """
    name = table.roles["time"]
    column = table.array(name)
    if _holds_numbers(column):
        # `Fit.simulate` gives both columns, and its `ts` counts from 0.
        times = _from_numbers(column, name, unit_ns, may_be_epoch and not {"ts", "time"} <= {*table.columns})
        zoned: Array | bool = True
    else:
        times, zoned = _from_dates(column, name)
        zoned |= has_zone(table.columns[name])
    day = table.roles.get("date")
    if day and len(times) and 0 <= np.median(times) < 2 * _DAY:
        days = table.array(day, len(times))
        if days.dtype.kind in "iu" and _DIGITS_OF_A_DATE.fullmatch(str(days[0])):
            days = days.astype(str)
        if not _holds_numbers(days) and (day.lower() != "day" or days.dtype.kind == "M"):
            midnights, zoned = _from_dates(days, day)[0], has_zone(table.columns[day])
            times = times + (midnights if zoned else midnights // _DAY * _DAY)
    if timezone is None or np.all(zoned):
        return times
    from fsh_stream.messages.dates import from_zone

    utc = from_zone(times, timezone)
    for row in np.flatnonzero(utc.is_null().to_numpy() & np.logical_not(zoned)).tolist():
        raise malformed(f"{name} is skipped or repeated when the clocks change in {timezone}").at_row(row)
    return np.where(zoned, times, utc.fill_null(0).to_numpy())
