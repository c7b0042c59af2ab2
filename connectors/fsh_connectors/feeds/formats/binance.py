"""Binance's bookTicker and trades: websocket recordings, and the CSV dumps."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import polars as pl

from fsh_connectors.feeds.content import Lines
from fsh_connectors.feeds.formats.assemble import Assembler, Blocks, Recognised, one_label, set_kind
from fsh_connectors.feeds.formats.quotes import fill_quotes, quote_columns
from fsh_connectors.feeds.ordering import sorted_on_disk, sorted_within
from fsh_connectors.feeds.reading import NoData, Reading
from fsh_connectors.feeds.sources import Source
from fsh_connectors.feeds.tables.json_lines import numbered, parse_object
from fsh_connectors.feeds.tables.rows import FAULT, NUMBER, TRUTH, Rows
from fsh_connectors.feeds.tables.table import HEAD_ROWS, Table
from fsh_connectors.feeds.tables.times import Clock
from fsh_stream.errors import InputError, MessageError
from fsh_stream.messages import events as ev
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

STREAM_LAG = 10 * SECOND  # how far one stream of a recording may run behind another
_RECORDED = re.compile(
    rb'"stream"\s*:\s*"[^"]*(@|!book)|"e"\s*:\s*"(bookTicker|depthUpdate|trade|aggTrade)"'
    rb'|"B"\s*:\s*"[\d.]+"\s*,\s*"a"\s*:|"lastUpdateId"'
)
_DUMP_COLUMNS = (
    *("update_id", "best_bid_price", "best_bid_qty", "best_ask_price", "best_ask_qty"),
    *("transaction_time", "event_time"),
)
_KEYS = ("s", "b", "B", "a", "A", "p", "q", "m")
_TIME, _SYMBOL, *_QUOTES, _PRICE, _SIZE, _BUYER_RESTS, _IS_TRADE = map(str, range(len(_KEYS) + 2))


def is_recording(start: Lines) -> bool:
    lines = [line for _, line in islice(numbered(start), 20)]
    return any(b"{" in line[:60] and _RECORDED.search(line[:2000]) for line in lines)


class Recording(Table):
    """The bookTicker and trade messages of a recording. A line may start with the recorder's time."""

    container = "websocket recording"

    def __init__(self, source: Source, reading: Reading, start: Lines, rest: Iterator[Lines]) -> None:
        super().__init__(source, reading, ["the time", *(f'"{key}"' for key in _KEYS), "trade"])
        self._by_recorder = reading.options.columns.get("time") == "recorder"
        self._trade_stream: dict[Any, str] = {}
        # Spot quotes have no time of their own, and trades must be on the same clock.
        tickers = (line for _, line in numbered(start) if b'"B"' in line and line.endswith(b"}"))
        timed = [b'"T"' in line for line in islice(tickers, HEAD_ROWS)]
        self.has_quotes = bool(timed)
        self._by_recorder |= not any(timed) if timed else b'"M"' in start.data  # only spot trades have "M"
        frames = map(self._frame, chain([start], rest))
        self.head = next((frame for frame in frames if len(frame)), self._frame(Lines(1, b"")))
        self._frames = chain([self.head], frames)

    def _frame(self, lines: Lines) -> pl.DataFrame:
        rows = []
        for number, line in numbered(lines):
            if line.endswith(b"}") and b'"depthUpdate"' in line[:200]:
                continue
            try:
                if cells := self._cells(line):
                    rows.append((*cells, number, None))
            except MessageError as error:
                rows.append((*[None] * len(self.names), number, error.cause))
        schema = dict.fromkeys(self.names, pl.String) | {NUMBER: pl.Int64, FAULT: pl.String}
        return pl.DataFrame(rows, schema, orient="row")

    def _cells(self, line: bytes) -> list[str | None] | None:
        start = max(line.find(b"{"), 0)
        message = parse_object(line[start:])
        data = message.get("data", message)
        if type(data) is not dict:
            return None
        stream = data.get("e", "bookTicker" if "u" in data and "s" in data else None)
        if stream in ("trade", "aggTrade"):
            # Both streams tell the same trades. Liquidations and the like never met the book.
            first_stream = self._trade_stream.setdefault(str(data.get("s")), stream)
            if stream != first_stream or data.get("X", "MARKET") != "MARKET":
                return None
        elif stream != "bookTicker":
            return None
        stamp = line[:start].strip(b" \t,;:|[").decode()
        time = stamp or None if self._by_recorder else data.get("T")
        if time is None and self._by_recorder and "T" not in data:
            raise InputError(
                f"{self.source.name}: spot bookTicker has no time of its own; "
                "record each line as the time of its arrival, a space, and the JSON"
            )
        is_trade = stream != "bookTicker"
        cells = [time or data.get("T"), *(data.get(key) for key in _KEYS), is_trade]
        if is_trade:
            cells[2:6] = (0, 0, 0, 0)
        elif None in cells[2:6]:
            raise MessageError("malformed", 'a bookTicker needs "b", "B", "a" and "A"')
        return [cell if cell is None or type(cell) is str else str(cell) for cell in cells]

    def _blocks(self, columns: list[str]) -> Iterator[Rows]:
        return (Rows(self, frame) for frame in self._frames)


def recognises(table: Table) -> bool:
    if isinstance(table, Recording) or table.has("updateid", "bestbidqty") or table.has("isbuyermaker"):
        return True
    if table.has_header or len(table.names) != len(_DUMP_COLUMNS):
        return False
    times = [table.sample_numbers(column).drop_nulls() for column in list(table.names)[-2:]]
    return all(len(column) and (column > 1e12).all() for column in times)


def read(table: Table) -> Recognised:
    if isinstance(table, Recording):
        if not len(table.head):
            raise NoData(
                f"{table.source.name}: the recording has no bookTicker stream, which is the one that is read"
            )
        blocks = sorted_within(_recorded(table), STREAM_LAG, table.reading)
        return Recognised(
            "binance",
            "bookTicker" if table.has_quotes else "trades",
            blocks,
            only_trades=not table.has_quotes,
        )
    named = re.match(r"([A-Z0-9_]+)-(bookTicker|trades|aggTrades)-", table.source.file_name, re.IGNORECASE)
    symbol = named[1].upper() if named else None
    if not table.has_header:
        table.supply_header(_DUMP_COLUMNS)
    of_trades = table.has("isbuyermaker")
    blocks = (_dumped_trades if of_trades else _dumped_quotes)(table, symbol)
    return Recognised(
        "binance",
        "a dump of trades" if of_trades else "a bookTicker dump",
        blocks if table.reading.only_start else _in_update_order(blocks),
        only_trades=of_trades,
    )


def _fill_trades(records: Array, rows: Rows, columns: list[str], trades: Array) -> None:
    set_kind(records, trades, ev.TRADE)
    records["price"][trades] = rows.number(columns[0], trades)[trades]
    records["size"][trades] = rows.size(columns[1], trades)[trades]
    records["side"][trades] = (ev.ASK - rows.choice(columns[2], TRUTH, trades))[trades]


def _recorded(table: Recording) -> Blocks:
    clock, assembler = Clock(table, _TIME, "ms"), Assembler(table.reading, table.origin)
    for rows in table.read(table.names):
        records = ev.blank_records(len(rows))
        records["ts"] = clock.read(rows)
        fill_quotes(records, rows, _QUOTES)
        trades = rows.choice(_IS_TRADE, TRUTH) > 0
        _fill_trades(records, rows, [_PRICE, _SIZE, _BUYER_RESTS], trades)
        yield assembler.chunks(rows, records, rows.labels(_SYMBOL, "symbol", needed=True))


def _dumped_quotes(table: Table, symbol: str | None) -> Blocks:
    clock = Clock(table, table.needed("time", "transactiontime", "eventtime"), "ms")
    quotes, update = quote_columns(table), table.needed("sequence", "updateid")
    own_symbol, assembler = table.column("symbol"), Assembler(table.reading, table.origin)
    for rows in table.read([*clock.columns, *quotes, update, own_symbol]):
        records = ev.blank_records(len(rows))
        records["ts"], records["order_id"] = clock.read(rows), rows.count(update)
        fill_quotes(records, rows, quotes)
        symbols = rows.labels(own_symbol, "symbol", True) if own_symbol else one_label(symbol, len(rows))
        yield assembler.chunks(rows, records, symbols)


def _in_update_order(blocks: Blocks) -> Blocks:
    """The dumps are not always in order. The update id rides in `order_id` until they are."""
    for block in sorted_on_disk(blocks, lambda chunk: chunk.messages.records["order_id"]):
        for chunk in block:
            chunk.messages.records["order_id"] = 0
        yield block


def _dumped_trades(table: Table, symbol: str | None) -> Blocks:
    clock, assembler = Clock(table, table.needed("time"), "ms"), Assembler(table.reading, table.origin)
    columns = [table.needed("price"), table.needed("size"), table.needed("side", "isbuyermaker")]
    for rows in table.read([*clock.columns, *columns]):
        records = ev.blank_records(len(rows), ev.TRADE)
        records["ts"] = clock.read(rows)
        _fill_trades(records, rows, columns, records["kind"] == ev.TRADE)
        yield assembler.chunks(rows, records, one_label(symbol, len(rows)))
