"""A table's time column as exact integer nanoseconds, however it is written."""

import re
from collections.abc import Callable

import numpy as np
import polars as pl

from fsh_connectors.feeds.tables.rows import Rows
from fsh_connectors.feeds.tables.table import Table
from fsh_stream.errors import InputError, shown
from fsh_stream.messages import dates
from fsh_stream.messages.columns import RECENT_EPOCHS, epoch_unit, split_unit
from fsh_stream.typing import Array
from fsh_stream.units import NANOSECONDS, TIME_LIMIT

_DIGITS_OF_A_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d(\d\d|\d{5})?)?$"
_ROUNDED_BY_A_SPREADSHEET = r"^\d(\.\d{1,5})?E\+(09|1\d)$"
_NUMERAL = r"^[-+\u2212]?[\d.,' \u00a0\u202f]+([eE][-+]?\d+)?$"
_DOTTED_DATE = r"^(\d{1,2}\.\d{1,2}\.\d{4}|\d{4}\.\d{1,2}\.\d{1,2})$"
_FINE = 10**18
_DAY = NANOSECONDS["d"]


def exact_ns(cells: pl.Series, unit_ns: int) -> pl.Series:
    """Integers or decimal text, counted in a unit, to the nearest nanosecond. Null if out of range.

    >>> exact_ns(pl.Series(["1340285400.017459617", "1e-9", "x"]), 10**9).to_list()
    [1340285400017459617, 1, None]
    """
    digits = len(str(unit_ns)) - 1
    if unit_ns == 10**digits:
        return cells.cast(pl.Decimal(38, digits), strict=False).to_physical().cast(pl.Int64, strict=False)
    fine = cells.cast(pl.Decimal(28, 18), strict=False).to_physical()
    unit, one, half = (pl.Series([value], dtype=pl.Int128) for value in (unit_ns, _FINE, _FINE // 2))
    return (fine // one * unit + (fine % one * unit + half) // one).cast(pl.Int64, strict=False)


class Clock:
    """Reads one time column. How it is written is settled by the first block and then held to.

    `unit` is a vendor's own, for numbers that are no epoch. `midnight` gives the day of times of day.
    """

    def __init__(
        self,
        table: Table,
        column: str,
        unit: str | None = None,
        *,
        date: str | None = None,
        midnight: Callable[[], int] | None = None,
        of_events: bool = False,
    ) -> None:
        self._table, self._options = table, table.reading.options
        self._column, self._vendor_unit, self._of_events = column, unit, of_events
        self._date = date if date != column else None
        self._midnight = midnight
        self._place = f"{table.source.name}, {table.title(column)}"
        self._patterns: dict[str, str] = {}
        self._unit: str | None = None
        self._within_day: bool | None = None
        sample = table.sample(column)
        numerals = (sample.str.contains(_NUMERAL) & ~sample.str.contains(_DOTTED_DATE)).sum()
        self._numeric = 2 * numerals > len(sample) and not table.head[column].dtype.is_temporal()
        self._formatted = self._options.time_format is not None and not (self._numeric and (unit or date))
        self.columns = [column, self._date]

    def read(self, rows: Rows) -> Array:
        if self._numeric and not self._formatted:
            ns, valid, zoned = self._numbers(rows)
        else:
            ns, valid, zoned = self._instants(rows, self._column)
        if self._within_day is None and valid.any():
            self._within_day = bool(0 <= np.median(ns[valid]) < 2 * _DAY)
        if self._within_day and self._date:
            day = self._instants(rows, self._date)
            if self._numeric:
                date = self._table.title(self._date)
                self._table.reading.warn(
                    f"{self._place}: counted from midnight of {date}; --columns date= stops that"
                )
            ns, zoned = ns + day.ns // _DAY * _DAY, zoned & (not self._numeric)
        elif self._within_day and self._midnight:
            return ns + self._midnight()
        if self._options.timezone and not zoned.all():
            utc = dates.from_zone(ns, self._options.timezone)
            complaint = f"is skipped or repeated when the clocks change in {self._options.timezone}"
            rows.flag_cells(utc.is_null().to_numpy() & ~zoned, self._column, complaint)
            ns = np.where(zoned, ns, utc.fill_null(0).to_numpy())
        return ns

    def _checked(self, rows: Rows, column: str, ns: pl.Series, zoned: bool, hint: str) -> dates.Instants:
        values = ns.fill_null(TIME_LIMIT + 1).to_numpy()
        valid = (values >= -TIME_LIMIT) & (values <= TIME_LIMIT)
        if not valid.all():
            complaint = f"is outside the years 1824 to 2116{hint}"
            rows.flag_cells(~valid, column, complaint, "time_out_of_range")
            values = np.where(valid, values, 0)
        return dates.Instants(values, valid, np.full(len(values), zoned))

    def _numbers(self, rows: Rows) -> dates.Instants:
        column, cells = self._column, rows.frame[self._column]
        if not cells.dtype.is_integer():
            cells = rows.numerals(column)
        self._unit = unit = self._unit or self._find_unit(cells)
        ns = exact_ns(cells, NANOSECONDS[unit])
        if ns.has_nulls():
            rows.number(column, limit=1e300)
        if not self._table.typed and cells.str.contains("E+", literal=True).any():
            rounded = cells.str.contains(_ROUNDED_BY_A_SPREADSHEET).fill_null(False).to_numpy()
            rows.flag_cells(rounded, column, "has lost its digits, as in a spreadsheet; export it again")
        return self._checked(rows, column, ns, True, f" when counted in {unit} (see --time-unit)")

    def _find_unit(self, cells: pl.Series) -> str:
        cells = cells.head(1000)
        values = cells.cast(pl.Float64, strict=False).to_numpy()
        values = np.sort(values[np.isfinite(values)])
        if not len(values):
            return self._vendor_unit or "s"
        middle = float(values[len(values) // 2])
        epoch = epoch_unit(middle, middle)
        name, stated = split_unit(self._table.names[self._column])
        given = self._options.time_unit
        if stated or self._vendor_unit:
            return stated or epoch or self._vendor_unit or "s"
        # The messages of this project count `ts` in nanoseconds, from any origin.
        whole_ts = name == "ts" and not cells.cast(pl.String).str.contains(r"[.eE]").any()
        if whole_ts and self._table.typed:
            recent = epoch_unit(values[0], values[-1], RECENT_EPOCHS)
            if recent in (None, "ns") or self._options.format == "messages":
                return "ns"
            self._table.reading.warn(f"{self._place}: read as {recent} since 1970; --format messages says ns")
            return recent or "ns"
        if given:
            return given if abs(middle) * NANOSECONDS[given] <= TIME_LIMIT else epoch or given
        self._refuse_disguised_dates(cells, name, middle)
        if epoch and values[len(values) // 100] >= middle / 2:
            return epoch
        if (not self._of_events and abs(middle) >= 1e6) or whole_ts:
            raise InputError(f"{self._place}: {middle:.0f} is no time since 1970; pass its --time-unit")
        if not self._of_events and not self._date:
            self._table.reading.warn(f"{self._place}: read as seconds; --time-unit names another unit")
        return "s"

    def _refuse_disguised_dates(self, cells: pl.Series, name: str, middle: float) -> None:
        texts = cells.cast(pl.String).drop_nulls()
        if texts.str.contains(_DIGITS_OF_A_DATE).all():
            raise InputError(
                f"{self._place}: {shown(texts[0])} may be a date or a count; "
                "pass --time-format, such as '%Y%m%d%H%M%S', or --time-unit"
            )
        if name.startswith("date") and 20_000 < middle < 80_000:
            raise InputError(
                f"{self._place}: {shown(texts[0])} may be a spreadsheet's count of days; "
                "save the dates as text, or pass --time-unit d"
            )

    def _instants(self, rows: Rows, column: str) -> dates.Instants:
        cells = rows.frame[column]
        pattern = self._options.time_format
        if not cells.dtype.is_temporal() and pattern and self._is_formatted(column):
            cells = self._by_format(rows.text(column).str.strip_chars(), pattern)
            rows.flag_cells(
                cells.is_null().to_numpy(), column, f"does not fit --time-format {shown(pattern)}"
            )
        if cells.dtype.is_temporal():
            unit = "d" if cells.dtype == pl.Date else getattr(cells.dtype, "time_unit", "ns")
            zoned = getattr(cells.dtype, "time_zone", None) is not None or cells.dtype == pl.Duration
            rows.flag_cells(cells.is_null().to_numpy(), column, "is no time")
            return self._checked(rows, column, exact_ns(cells.to_physical(), NANOSECONDS[unit]), zoned, "")
        cells = rows.text(column)
        if column not in self._patterns:
            place = f"{self._table.source.name}, {self._table.title(column)}"
            self._patterns[column] = dates.find_pattern(cells.gather_every(1 + len(cells) // 2000), place)
        found = dates.parse(cells, self._patterns[column])
        rows.flag_cells(~found.valid, column, "is no time of the years 1824 to 2115 (see --time-format)")
        return found

    def _is_formatted(self, column: str) -> bool:
        """Beside a date column, --time-format is for the one of the two that it describes."""
        has_day = re.search("%[dejFDs]", self._options.time_format or "") is not None
        if self._date is None:
            return True
        with_colons = self._table.sample(self._column).str.contains(dates.TIME_OF_DAY).any()
        return has_day == (column == self._date) if with_colons or self._numeric else column == self._column

    def _by_format(self, cells: pl.Series, pattern: str) -> pl.Series:
        for_polars = pattern.replace(".%f", "%.f")
        try:
            if not re.search("%[YyFDs]", pattern):
                return cells.str.to_time(for_polars, strict=False)
            # Nanoseconds would wrap around for a year out of range.
            coarse = cells.str.to_datetime(for_polars, time_unit="ms", strict=False)
            fitting = cells.zip_with(coarse.dt.year().is_between(1700, 2200), cells.clear(len(cells)))
            return fitting.str.to_datetime(for_polars, time_unit="ns", strict=False)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"time_format: {shown(pattern)} cannot be used ({cause})") from None
