"""Tables of best quotes, and the pieces that every reader of quotes uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fsh_connectors.feeds.formats.assemble import Assembler, Blocks, Recognised
from fsh_connectors.feeds.formats.blanks import LastQuotes, blanks_are_unchanged
from fsh_connectors.feeds.formats.books import Books
from fsh_connectors.feeds.tables.json_lines import lacks_key
from fsh_connectors.feeds.tables.rows import Labels, Rows
from fsh_connectors.feeds.tables.table import Table
from fsh_connectors.feeds.tables.times import Clock, table_clock
from fsh_stream.errors import InputError
from fsh_stream.messages import events as ev
from fsh_stream.messages.columns import BESIDE_PRICES
from fsh_stream.typing import Array

_ACTIONS = {name or "": code for code, name in enumerate(ev.ACTIONS)}


def recognises(table: Table) -> bool:
    named = [column for column in map(table.column, ev.QUOTE_FIELDS) if column]
    sure = len(named) > 1 or any(len(table.names[column]) > 2 for column in named)
    return sure and table.column("time") is not None


def read(table: Table) -> Recognised:
    clock = table_clock(table)
    state, action = table.column("state"), table.column("action")
    if action and not table.sample(action).str.to_lowercase().is_in(list(_ACTIONS)).all():
        table.reading.warn(f"{table.source.name}: {table.title(action)} is not add, cancel or trade; ignored")
        action = None
    used = [*clock.columns, state, action, *table.inputs]
    sized = table.column("bid_size") or table.column("ask_size")
    quotes: list[str | None] = [*quote_columns(table)] if sized else _price_columns(table, used)
    books = Books(table, used, quotes)
    layout = QuoteLayout(quotes, clock.read, books, [*used, *books.columns], state=state, action=action)
    return Recognised(f"a table of best {'quotes' if sized else 'prices'}", layout.blocks(table))


def _price_columns(table: Table, used: list[str | None]) -> list[str | None]:
    """Sizes under unknown names must not be dropped without a word."""
    prices = [table.needed("bid_price"), None, table.needed("ask_price"), None]
    known = [*used, *prices, table.column("symbol"), *map(table.named, BESIDE_PRICES)]
    others = [column for column in table.names if column not in known and table.filled(column)][:50]
    numbers = [column for column in others if table.sample(column).str.contains(r"^[\d.,]+$").all()]
    if len(numbers) >= 2 and "bid_size" not in table.reading.options.columns:
        raise InputError(
            f"{table.source.name}: no sizes among {table.listing}; name them with --columns "
            "bid_size=COLUMN,ask_size=COLUMN, or, if there are none, pass --columns bid_size=,ask_size="
        )
    return prices


@dataclass
class QuoteLayout:
    """How a table holds best quotes."""

    quotes: Sequence[str | None]  # in the order of QUOTE_FIELDS, with None for the sizes if it has none
    times: Callable[[Rows], Array]
    symbols: Callable[[Rows], Labels]
    further: Sequence[str | None]  # the columns that `times` and `symbols` read
    blank: str | None = None  # as for --blank; None to tell it from the rows
    scale: float = 1.0
    no_price: float | None = None
    zero_is_blank: bool = False  # of a price
    state: str | None = None
    action: str | None = None

    def blocks(self, table: Table) -> Blocks:
        assembler, last = Assembler(table.reading, table.origin), LastQuotes()
        blank = table.reading.options.blank or self.blank
        for rows in table.read([*self.quotes, *self.further, *table.inputs]):
            records = ev.blank_records(len(rows))
            records["ts"], symbols = self.times(rows), self.symbols(rows)
            blank = blank or self._meaning_of_blanks(rows, symbols)
            if blank == "unchanged":
                self._fill_changes(records, rows)
            else:
                fill_quotes(records, rows, self.quotes, self.scale, self.no_price, self.zero_is_blank)
            if self.quotes[1] is None:
                records["flags"] = ev.NO_SIZES
            if self.action:
                records["action"] = rows.choice(self.action, _ACTIONS)
            states = rows.labels(self.state, "state", needed=False) if self.state else None
            chunks = assembler.chunks(rows, records, symbols, with_inputs=True, state=states)
            for chunk in chunks if blank == "unchanged" else ():
                last.fill(chunk)
            yield chunks

    def _meaning_of_blanks(self, rows: Rows, symbols: Labels) -> str | None:
        fields = [rows.floats(column) if column else np.ones(len(rows)) for column in self.quotes]
        if not any(np.isnan(field).any() for field in fields):
            return None
        name = rows.table.source.name
        unchanged = blanks_are_unchanged(np.column_stack(fields), symbols.codes, name)
        if unchanged:
            rows.table.reading.warn(
                f"{name}: a blank is read as unchanged; --blank empty makes it an empty side"
            )
        elif unchanged is None:
            rows.table.reading.warn(
                f"{name}: a blank side is read as empty; --blank unchanged keeps its quote"
            )
        return None if unchanged is None else "unchanged" if unchanged else "empty"

    def _fill_changes(self, records: Array, rows: Rows) -> None:
        for start in (0, 2):
            price_column, size_column = self.quotes[start : start + 2]
            assert price_column is not None
            price = rows.number(price_column, needed=False)
            size = rows.size(size_column, needed=False) if size_column else np.ones(len(rows))
            blank = (price == 0) & self.zero_is_blank
            records[ev.QUOTE_FIELDS[start]] = np.where(blank, np.nan, price / self.scale)
            records[ev.QUOTE_FIELDS[start + 1]] = np.where(blank, np.nan, size)


def price_blocks(
    table: Table, clock: Clock, bid: str, ask: str, symbols: Callable[[Rows], Labels], *further: str
) -> Blocks:
    """For a vendor of quotes without sizes, where a price that is blank or 0 is unchanged."""
    used = [*clock.columns, *further]
    return QuoteLayout(
        [bid, None, ask, None], clock.read, symbols, used, "unchanged", zero_is_blank=True
    ).blocks(table)


def quote_columns(table: Table) -> list[str]:
    return [table.needed(field) for field in ev.QUOTE_FIELDS]


def fill_quotes(
    records: Array,
    rows: Rows,
    columns: Sequence[str | None],
    scale: float = 1.0,
    no_price: float | None = None,
    zero_is_blank: bool = False,
) -> None:
    """`columns` follow QUOTE_FIELDS. A side is empty if its size is 0, or if both its cells are.

    `no_price` is the magnitude from which a vendor's price means that there is none.
    """
    for start in (0, 2):
        price_column, size_column = columns[start : start + 2]
        assert price_column is not None
        for column in filter(None, (price_column, size_column)):
            if rows.frame[column].has_nulls() and (absent := lacks_key(rows, column)) is not None:
                rows.flag_cells(absent, column, "is missing")
        size = rows.size(size_column, needed=False) if size_column else np.ones(len(rows))
        needed = (size > 0) & (size_column is not None)
        price = rows.number(price_column, needed, max(ev.MAX_MAGNITUDE, 2 * (no_price or 0)))
        if no_price:
            price = np.where(np.abs(price) >= no_price, np.nan, price)
            rows.flag_cells(
                np.abs(price) > ev.MAX_MAGNITUDE * scale, price_column, "is too large", "not_finite"
            )
        if zero_is_blank:
            price = np.where(price == 0, np.nan, price)
        if size_column and np.isnan(size).any():
            rows.size(size_column, needed=~np.isnan(price))
        present = (size > 0) & ~np.isnan(price)
        records[ev.QUOTE_FIELDS[start]] = np.where(present, price / scale, 0.0)
        records[ev.QUOTE_FIELDS[start + 1]] = np.where(present, size, 0.0)
