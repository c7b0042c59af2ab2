"""Binance's websocket recordings of bookTicker and trades."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import polars as pl

from fsh_connectors.feeds.content import Lines, Text
from fsh_connectors.feeds.formats.assemble import Assembler, Blocks, Recognised
from fsh_connectors.feeds.formats.binance import fill_trades
from fsh_connectors.feeds.formats.quotes import fill_quotes
from fsh_connectors.feeds.ordering import sorted_within
from fsh_connectors.feeds.reading import NoData
from fsh_connectors.feeds.tables.json_lines import parse_object
from fsh_connectors.feeds.tables.rows import FAULT, NUMBER, TRUTH, Rows
from fsh_connectors.feeds.tables.table import HEAD_ROWS, Table
from fsh_connectors.feeds.tables.times import Clock
from fsh_stream.errors import InputError, MessageError
from fsh_stream.messages import events as ev
from fsh_stream.units import SECOND

STREAM_LAG = 10 * SECOND  # how far one stream of a recording may run behind another
_RECORDED = re.compile(
    rb'"stream"\s*:\s*"[^"]*(@|!book)|"e"\s*:\s*"(bookTicker|depthUpdate|trade|aggTrade)"'
    rb'|"B"\s*:\s*"[\d.]+"\s*,\s*"a"\s*:|"lastUpdateId"'
)
_KEYS = ("s", "b", "B", "a", "A", "p", "q", "m")
_TIME, _SYMBOL, *_QUOTES, _PRICE, _SIZE, _BUYER_RESTS, _IS_TRADE = map(str, range(len(_KEYS) + 2))


def recognises(text: Text) -> bool:
    lines = [line for _, line in islice(text.start.numbered(), 20)]
    return any(b"{" in line[:60] and _RECORDED.search(line[:2000]) for line in lines)


class Recording(Table):
    """The bookTicker and trade messages of a recording. A line may start with the recorder's time."""

    def __init__(self, text: Text) -> None:
        super().__init__(text.content, ["the time", *(f'"{key}"' for key in _KEYS), "trade"])
        self._by_recorder = text.reading.options.columns.get("time") == "recorder"
        self._trade_stream: dict[Any, str] = {}
        # Spot quotes have no time of their own, and trades must be on the same clock.
        tickers = (line for _, line in text.start.numbered() if b'"B"' in line and line.endswith(b"}"))
        timed = [b'"T"' in line for line in islice(tickers, HEAD_ROWS)]
        self.has_quotes = bool(timed)
        self._by_recorder |= not any(timed) if timed else b'"M"' in text.start.data  # only in spot trades
        frames = map(self._frame, text.blocks())
        self.head = next((frame for frame in frames if len(frame)), self._frame(Lines(1, b"")))
        self._frames = chain([self.head], frames)

    def _frame(self, lines: Lines) -> pl.DataFrame:
        rows = []
        for number, line in lines.numbered():
            if line.endswith(b"}") and b'"depthUpdate"' in line[:200]:
                continue
            if line.startswith((b"wss://", b"https://", b"configuration:")):  # cryptofeed's own lines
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


def read(text: Text) -> Recognised:
    table = Recording(text)
    if not len(table.head):
        raise NoData(f"{text.source.name}: the recording has no bookTicker or depth stream")
    blocks = sorted_within(_recorded(table), STREAM_LAG, table.reading)
    detail = f"a recording of {'bookTicker' if table.has_quotes else 'trades'}"
    return Recognised(detail, blocks, only_trades=not table.has_quotes)


def _recorded(table: Recording) -> Blocks:
    clock, assembler = Clock(table, _TIME, "ms"), Assembler(table.reading, table.origin)
    for rows in table.read(table.names):
        records = ev.blank_records(len(rows))
        records["ts"] = clock.read(rows)
        fill_quotes(records, rows, _QUOTES)
        trades = rows.choice(_IS_TRADE, TRUTH) > 0
        fill_trades(records, rows, [_PRICE, _SIZE, _BUYER_RESTS], trades)
        yield assembler.chunks(rows, records, rows.labels(_SYMBOL, "symbol", needed=True))
