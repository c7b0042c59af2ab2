"""Tables of best quotes, and the pieces that every reader of quotes or trades uses."""

from collections.abc import Sequence

import numpy as np

from fsh_connectors.feeds.formats.assemble import Assembler, Blocks, Recognised, one_label
from fsh_connectors.feeds.tables.json_lines import lacks_key
from fsh_connectors.feeds.tables.rows import Labels, Rows
from fsh_connectors.feeds.tables.table import Table
from fsh_connectors.feeds.tables.times import Clock
from fsh_stream.messages import events as ev
from fsh_stream.typing import Array

_ACTIONS = {name or "": code for code, name in enumerate(ev.ACTIONS)}


def quote_columns(table: Table) -> list[str]:
    return [table.needed(field) for field in ev.QUOTE_FIELDS]


def fill_quotes(
    records: Array, rows: Rows, columns: Sequence[str], scale: float = 1.0, no_price: float | None = None
) -> None:
    """`columns` follow QUOTE_FIELDS. A side is empty if its size is 0, or if both its cells are.

    `no_price` is the magnitude from which a vendor's price means that there is none.
    """
    for start in (0, 2):
        price_column, size_column = columns[start : start + 2]
        for column in (price_column, size_column):
            if rows.frame[column].has_nulls() and (absent := lacks_key(rows, column)) is not None:
                rows.flag_cells(absent, column, "is missing")
        size = rows.size(size_column, needed=False)
        price = rows.number(price_column, size > 0, max(ev.MAX_MAGNITUDE, 2 * (no_price or 0)))
        if no_price:
            price = np.where(np.abs(price) >= no_price, np.nan, price)
        if np.isnan(size).any():
            rows.size(size_column, needed=~np.isnan(price))
        present = (size > 0) & ~np.isnan(price)
        records[ev.QUOTE_FIELDS[start]] = np.where(present, price / scale, 0.0)
        records[ev.QUOTE_FIELDS[start + 1]] = np.where(present, size, 0.0)


def symbols_of(rows: Rows, column: str | None) -> Labels:
    if column is None:
        return one_label(None, len(rows))
    return rows.labels(column, "symbol", needed=rows.table.filled(column) is not None)


def table_clock(table: Table, of_events: bool = False) -> Clock:
    return Clock(table, table.needed("time"), date=table.filled(table.column("date")), of_events=of_events)


def recognises(table: Table) -> bool:
    named = [column for column in map(table.column, ev.QUOTE_FIELDS) if column]
    sure = len(named) > 1 or any(len(table.names[column]) > 2 for column in named)
    return sure and table.column("time") is not None


def read(table: Table) -> Recognised:
    return Recognised("a table of best quotes", _blocks(table))


def _blocks(table: Table) -> Blocks:
    clock, quotes = table_clock(table), quote_columns(table)
    symbol, state = table.column("symbol"), table.column("state")
    action = table.column("action")
    if action and not table.sample(action).str.to_lowercase().is_in(list(_ACTIONS)).all():
        table.reading.warn(f"{table.source.name}: {table.title(action)} is not add, cancel or trade; ignored")
        action = None
    assembler = Assembler(table.reading, table.origin)
    for rows in table.read([*clock.columns, *quotes, symbol, state, action]):
        records = ev.blank_records(len(rows))
        records["ts"] = clock.read(rows)
        fill_quotes(records, rows, quotes)
        if action:
            records["action"] = rows.choice(action, _ACTIONS)
        states = rows.labels(state, "state", needed=False) if state else None
        yield assembler.chunks(rows, records, symbols_of(rows, symbol), state=states)
