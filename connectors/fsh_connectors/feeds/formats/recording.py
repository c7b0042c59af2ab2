"""Websocket recordings, from a file or as they arrive. The vendors' decoders are in `feeds.websocket`."""

import glob
import heapq
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from zoneinfo import ZoneInfo

import numpy as np

from fsh_connectors.feeds.content import Content, Lines, Text
from fsh_connectors.feeds.formats.assemble import Blocks, Recognised
from fsh_connectors.feeds.reading import Chunk, NoData
from fsh_connectors.feeds.sources import Source, on_disk
from fsh_connectors.feeds.websocket import DECODERS
from fsh_connectors.feeds.websocket.decoder import Decoder
from fsh_connectors.feeds.websocket.lines import Line, read_line
from fsh_connectors.feeds.websocket.state import MAX_WAIT
from fsh_stream.errors import InputError, MessageError, shown
from fsh_stream.messages.batch import Messages
from fsh_stream.messages.single import Fields, encode

_LOOK_LINES, _LINE_ENDS = 1_000, 400  # a vendor's marks are sought at both ends of the first lines
_BINANCE_LOOK_LINES = 20  # in which a bookTicker stream would show, and be read in place of depth
_BOOK_TICKER = re.compile(rb'"B"\s*:\s*"[\d.]+"\s*,\s*"[aA]"\s*:|"e"\s*:\s*"bookTicker"')
_NO_SNAPSHOT = (
    "there is no snapshot for the changes to apply to; record from the subscription on, and for Binance's "
    "depth or Coinbase's full channel write the REST snapshot as a line too"
)


def _ends(lines: Lines, from_line: int = 0) -> bytes:
    if b"{" not in lines.data:
        return b""
    chosen = (line for number, line in islice(lines.numbered(), _LOOK_LINES) if number >= from_line)
    return b"\n".join(
        line if len(line) < 2 * _LINE_ENDS else line[:_LINE_ENDS] + line[-_LINE_ENDS:] for line in chosen
    )


def is_recording(lines: Lines) -> bool:
    """Whether these lines settle that a pipe carries a recording, which is then read as it comes."""
    ends, later = _ends(lines), _ends(lines, _BINANCE_LOOK_LINES)
    found = (kind.MARKS.search(later if vendor == "binance" else ends) for vendor, kind in DECODERS.items())
    return any(found) or bool(_BOOK_TICKER.search(later))


class VendorReader:
    def __init__(self, vendor: str) -> None:
        self._vendor = vendor

    def recognises(self, text: Text) -> bool:
        name = text.source.file_name
        if text.start.data.startswith((b"https://", b"configuration:")) and re.search(
            r"\.http\.|^[\w-]+\.0$", name
        ):
            raise NoData(f"{text.source.name}: cryptofeed's REST replies; name its .ws. file")
        if not DECODERS[self._vendor].MARKS.search(_ends(text.start)):
            return False
        return self._vendor != "binance" or not _BOOK_TICKER.search(text.start.data)

    def read(self, text: Text) -> Recognised:
        recording = _Recording(text, self._vendor)
        blocks = recording.first_times() if text.reading.only_start else recording.blocks()
        return Recognised("a websocket recording", blocks)


for_format = VendorReader


class _Recording:
    def __init__(self, text: Text, vendor: str) -> None:
        self._text, self._reading, self._name = text, text.reading, text.source.name
        self._line = self._first_held = 0
        self._told: set[str] = set()
        # A recorder that starts a new file, by size or by date, goes on with the same books.
        file_name = text.source.file_name
        series = file_name.rpartition(".")[0] if ".ws." in file_name else re.sub(r"\d", "", file_name)
        self._decoder: Decoder = self._reading.decoders.setdefault(
            (vendor, series), DECODERS[vendor](self._warn)
        )
        self._decoder.warn, self._decoder.halted = self._warn, self._reading.halted
        self._decoder.by_recorder = self._reading.options.columns.get("time") == "recorder"
        self._decoder.whole_connection = self._reading.options.columns.get("sequence") != ""
        self._decoder.zone = ZoneInfo(self._reading.options.timezone or "UTC")

    def _warn(self, sentence: str) -> None:
        """The first of each kind for a symbol. All are counted."""
        if (kind := re.sub(r" \d+", "", sentence)) not in self._told:
            self._told.add(kind)
            self._reading.warn(f"{self._name}, line {self._line}: {sentence}")

    def _chunks(self, found: dict[str, list[tuple[int, Fields]]]) -> list[Chunk]:
        self._reading.symbols_met.update(found)
        wanted = self._reading.options.symbols
        return [
            self._reading.chunk(
                Messages.from_fields((fields for _, fields in rows), symbol),
                f"{self._name}, line",
                np.array([number for number, _ in rows]),
            )
            for symbol, rows in found.items()
            if not wanted or symbol in wanted
        ]

    def first_times(self) -> Blocks:
        """Where the file starts, to put it among others. Its snapshots may be in the file before."""
        for lines in self._text.blocks():
            found: dict[str, list[tuple[int, Fields]]] = {}
            for number, data in lines.numbered():
                try:
                    news = self._decoder.news(read_line(data, self._decoder.zone))
                except MessageError:
                    continue
                for item in news:
                    if item.symbol and item.ts is not None and item.symbol not in found:
                        found[item.symbol] = [(number, encode({"ts": item.ts, "kind": "halt"}))]
            yield self._chunks(found)

    def blocks(self) -> Blocks:
        decoder, has_book = self._decoder, False
        replies = heapq.merge(*map(self._replies, self._reply_files()), key=lambda line: line.received or 0)
        reply = next(replies, None)
        for lines in self._text.blocks():
            found: dict[str, list[tuple[int, Fields]]] = defaultdict(list)
            for self._line, data in lines.numbered():
                try:
                    line = read_line(data, decoder.zone)
                    while reply and (reply.received or 0) <= (line.received or 0):
                        due, reply = reply, next(replies, None)
                        decoder.take(due)
                    for symbol, fields in decoder.take(line):
                        found[symbol].append((self._line, fields))
                except MessageError as error:
                    self._reading.refuse(f"{self._name}, line {self._line}", error.cause, error.reason)
            self._reading.skipped.update(decoder.counts)
            decoder.counts.clear()
            has_book = has_book or bool(found)
            if self._text.content.live and not has_book and self._waited_in_vain():
                self._warn(_NO_SNAPSHOT)
            yield self._chunks(found)
        self._check_snapshots(has_book)

    def _waited_in_vain(self) -> bool:
        """A pipe may never end, so its want of a snapshot is told once changes have come for a minute."""
        newest = max(
            (state.held[-1].ts or 0 for state in self._decoder.symbols.values() if state.held), default=0
        )
        self._first_held = self._first_held or newest
        return newest - self._first_held > 2 * MAX_WAIT

    def _check_snapshots(self, has_book: bool) -> None:
        self._reading.note_labels("symbol", self._decoder.symbols)
        never = [symbol for symbol, state in self._decoder.symbols.items() if not state.channel]
        if never and not has_book and len(self._reading.sources) == 1:
            raise InputError(f"{self._name}: {_NO_SNAPSHOT}")
        if never:
            more = f" and {len(never) - 1:,} more" if len(never) > 1 else ""
            self._reading.warn(
                f"{self._name}: no snapshot of {shown(never[0])}{more}, so no book is read for it"
            )

    def _reply_files(self) -> list[Source]:
        """cryptofeed keeps the snapshots that it fetches in files of their own."""
        source = self._text.source
        exchange, marked, _ = source.file_name.partition(".ws.")
        if not marked or not self._decoder.REST_CHANNELS:
            return []
        if source.path and not source.neighbours:
            return [
                on_disk(path) for path in sorted(source.path.parent.glob(f"{glob.escape(exchange)}.http.*"))
            ]
        return [other for other in source.neighbours if other.file_name.startswith(f"{exchange}.http.")]

    def _replies(self, source: Source) -> Iterator[Line]:
        with ExitStack() as closing, suppress(NoData):
            for lines in Text(Content(source, self._reading, closing)).blocks():
                for number, data in lines.numbered():
                    try:
                        if (line := read_line(data)).url and self._decoder.news(line):
                            yield line
                    except MessageError as error:
                        self._reading.refuse(f"{source.name}, line {number}", error.cause, error.reason)
