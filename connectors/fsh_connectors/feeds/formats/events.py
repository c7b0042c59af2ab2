"""Event tables: a time, and perhaps a type, a state and a symbol."""

from itertools import chain

import numpy as np

from fsh_connectors.feeds.formats.assemble import Assembler, Blocks, Recognised, one_label
from fsh_connectors.feeds.formats.binance import name_trade_columns
from fsh_connectors.feeds.formats.books import symbols_of
from fsh_connectors.feeds.formats.unknown_books import refuse_unknown_book
from fsh_connectors.feeds.ordering import sorted_on_disk
from fsh_connectors.feeds.reading import Unrecognised
from fsh_connectors.feeds.tables.rows import Labels
from fsh_connectors.feeds.tables.table import Table
from fsh_connectors.feeds.tables.times import Clock, table_clock
from fsh_stream.errors import InputError
from fsh_stream.messages import events as ev

_QUOTE_FLAG = "--columns bid_price=COLUMN,bid_size=COLUMN,ask_price=COLUMN,ask_size=COLUMN"


def recognises(table: Table) -> bool:
    """Any table with a time could be read as events. That must not happen to a book by accident."""
    name, time = table.source.name, table.column("time")
    refuse_unknown_book(table)
    if len(table.names) == 1 and not table.has_header:
        return True
    if time is None:
        found = f"no time among its columns {table.listing}" if table.has_header else "no header"
        example = "time=COLUMN" if table.has_header else "time=1,type=2"
        raise Unrecognised(f"{name}: {found}; name the columns, as in --columns {example}")
    if (
        table.column("type")
        or table.column("state")
        or (table.reading.options.marks and not table.column("side"))
    ):
        return True
    if table.column("price") and table.column("size"):
        raise InputError(
            f"{name}: prices and sizes with no bid and ask, like trades with no book; pass "
            "--format events to take each row as an event, or add a column kind that says level or order"
        )
    others = [column for column in table.names if column not in (time, *table.inputs)][:50]
    if sum(table.sample(column).str.contains(r"^-?[\d.,]+$").any() for column in others) >= 4:
        raise InputError(
            f"{name}: its columns {table.listing} may be quotes or events; "
            f"pass {_QUOTE_FLAG}, or --format events"
        )
    return True


def read(table: Table) -> Recognised:
    name_trade_columns(table)
    return Recognised("a table of events", _oldest_first(table), tells_trades=True)


def _type_column(table: Table) -> str | None:
    column = table.column("type")
    if column is None and "type" not in table.reading.options.columns:
        return table.named("side", "isbuyermaker")  # trades, read as events
    return column


def _blocks(table: Table) -> Blocks:
    if len(table.names) == 1:
        clock = Clock(table, next(iter(table.names)), of_events=True)
    else:
        clock = table_clock(table, of_events=True)
    label, state = _type_column(table), table.column("state")
    symbol, sequence = table.column("symbol"), table.column("sequence")
    used = [*clock.columns, label, state, symbol, sequence, *table.inputs]
    if label is None and (unused := [table.title(column) for column in table.names if column not in used]):
        table.reading.warn(
            f"{table.source.name}: read as events of one type, without {', '.join(unused[:8])}; "
            "--columns type=COLUMN names their types"
        )
    assembler, typed = Assembler(table.reading, table.origin), table.filled(label) is not None
    for rows in table.read(used):
        records = ev.blank_records(len(rows), ev.EVENT)
        records["ts"] = clock.read(rows)
        if sequence:
            records["sequence"] = rows.sequences(sequence)
        codes, names = rows.labels(label, "type", typed) if label else one_label(None, len(rows))
        types = Labels(codes, [name or ev.DEFAULT_TYPE for name in names])
        states = rows.labels(state, "state", needed=False) if state else None
        yield assembler.chunks(
            rows, records, symbols_of(rows, symbol), with_inputs=True, type=types, state=states
        )


def _oldest_first(table: Table) -> Blocks:
    """Catalogues often list the newest event first."""
    blocks = _blocks(table)
    first = next(blocks, [])
    steps = np.concatenate([[0], *(np.diff(chunk.messages.records["ts"]) for chunk in first)])
    if table.reading.only_start or (steps < 0).sum() < 3 or (steps > 0).any():
        yield from chain([first], blocks)
        return
    table.reading.warn(f"{table.source.name}: the newest event comes first, so it is read from its end")
    yield from sorted_on_disk(chain([first], blocks), lambda chunk: -chunk._places)
