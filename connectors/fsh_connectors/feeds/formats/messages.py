"""The project's own messages, as JSON lines or as a table with a `kind` column.

Each row passes through the same check as a Kafka value does.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from fsh_connectors.feeds.formats.assemble import Assembler, Blocks, Recognised, venue_symbols
from fsh_connectors.feeds.formats.books import venue_column
from fsh_connectors.feeds.formats.unknown_books import refuse_unknown_book
from fsh_connectors.feeds.tables.json_lines import JsonRows, JsonTable
from fsh_connectors.feeds.tables.rows import TRUTH, Labels, Rows
from fsh_connectors.feeds.tables.table import Table
from fsh_connectors.feeds.tables.times import table_clock
from fsh_stream.errors import MessageError
from fsh_stream.messages import events as ev
from fsh_stream.messages.single import encode, read_text
from fsh_stream.typing import Array

_NUMBERS = ("price", "size", *ev.QUOTE_FIELDS)
_COUNTS, _SWITCHES, _WORDS = (
    ("order_id", "sequence", "max_levels"),
    ("snapshot", "last"),
    ("kind", "action", "side"),
)
_LABELS = ("symbol", "type", "state")
_STAND_IN = encode({"ts": 0, "kind": "halt"})


def _is_wire(table: Table) -> bool:
    """JSON lines whose keys need no translation."""
    if not isinstance(table, JsonTable) or table.reading.options.columns:
        return False
    keys = set(table.names.values())
    for role in (*_NUMBERS, *_WORDS, *_LABELS):
        column = table.column(role, role.replace("_", "")) if role == "type" else table.column(role)
        if column and table.names[column] != role:
            return False
    as_text = any(type(found.get(key)) is str for found in table.first_objects for key in _NUMBERS)
    return "ts" in keys and not as_text and bool(keys & {"type", "kind", *ev.QUOTE_FIELDS})


def recognises(table: Table) -> bool:
    kind = table.column("kind")
    if table.column("time") is None:
        return False
    if kind is None:
        if not table.column("bid_price"):
            refuse_unknown_book(table)
        switches = filter(None, (table.column("snapshot"), table.filled(table.column("last"))))
        in_packets = any(table.sample(c).str.to_lowercase().is_in(list(TRUTH)).all() for c in switches)
        return _is_wire(table) or (in_packets and all(map(table.column, ev.QUOTE_FIELDS)))
    kinds = table.sample(kind).str.to_lowercase()
    has_book = table.column("price") or table.column("bid_price") or table.column("type", "type")
    return bool(has_book) and 2 * kinds.is_in(ev.KINDS).sum() >= len(kinds)


def read(table: Table) -> Recognised:
    return Recognised("fsh-stream messages", _blocks(table))


def _values(rows: Rows, role: str, column: str) -> list[Any]:
    """A column as `encode` wants it, with None for empty cells."""
    if role in _NUMBERS:
        return [None if value != value else value for value in rows.number(column, needed=False).tolist()]
    codes, texts = rows.labels(column, role, needed=False) if role in _LABELS else rows.distinct(column)
    if role in _LABELS or role in _WORDS:
        values = texts if role in _LABELS else [text.lower() or None for text in texts]
        return [values[code] for code in codes.tolist()]
    filled = np.array([bool(text) for text in texts])[codes]
    found = rows.count(column, filled) if role in _COUNTS else rows.choice(column, TRUTH, filled) > 0
    return [value if present else None for value, present in zip(found.tolist(), filled, strict=True)]


def _dicts(rows: Rows, columns: dict[str, str]) -> list[dict[str, Any]]:
    values = [_values(rows, role, column) for role, column in columns.items()]
    dicts = [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]
    for message in dicts if "type" in columns else ():
        if message["type"] is not None and all(message.get(field) is None for field in ev.QUOTE_FIELDS):
            message["kind"] = message.get("kind") or "event"
    return dicts or [{"kind": "event"} for _ in range(len(rows))]


def _labels(values: list[Any]) -> Labels:
    codes: dict[Any, int] = {}
    return Labels(np.array([codes.setdefault(value, len(codes)) for value in values]), list(codes))


def _blocks(table: Table) -> Blocks:
    clock, wire = table_clock(table, of_events=True), _is_wire(table)
    roles = () if wire else (*_NUMBERS, *_COUNTS, *_SWITCHES, *_WORDS, *_LABELS)
    found = {role: table.column(role, "type") if role == "type" else table.column(role) for role in roles}
    columns = {role: column for role, column in found.items() if column}
    assembler, venue = Assembler(table.reading, table.origin), None if wire else venue_column(table)
    sequence = table.column("sequence")
    for rows in table.read([*clock.columns, *columns.values(), venue, sequence, *table.inputs]):
        times = clock.read(rows)
        dicts = rows.objects if wire and isinstance(rows, JsonRows) else _dicts(rows, columns)
        fields, symbols = _encoded(rows, dicts)
        pack = ev.PACKED_RECORD.pack
        packed = bytearray().join(pack(*row[:5], ev.ABSENT, ev.ABSENT, *row[7:]) for row in fields)
        records = np.frombuffer(packed, ev.RECORD)
        records["ts"] = times
        if sequence and (events := records["kind"] == ev.EVENT).any():
            records["sequence"][events] = rows.sequences(sequence)[events]
        types, states = (_labels([row[at] for row in fields]) for at in (5, 6))
        yield assembler.chunks(
            rows,
            records,
            venue_symbols(rows, _labels(symbols), venue),
            with_inputs=True,
            type=types,
            state=states,
        )


def _encoded(rows: Rows, dicts: list[dict[str, Any]]) -> tuple[list[Any], list[str | None]]:
    fields, symbols = [], []
    causes: dict[int, str] = {}
    bad: dict[str, Array] = defaultdict(lambda: np.zeros(len(rows), bool))
    for row, message in enumerate(dicts):
        symbol = None
        try:
            if message.get("symbol") is not None:
                symbol = read_text(message["symbol"], "symbol")
            message["ts"] = 0
            fields.append(encode(message))
        except MessageError as error:
            fields.append(_STAND_IN)
            bad[error.reason][row], causes[row] = True, error.cause
        symbols.append(symbol)
    for reason, chosen in bad.items():
        rows.flag(chosen, reason, causes.__getitem__)
    return fields, symbols
