"""Picking a run up from its checkpoint, and saving it as it goes."""

import logging
import math
import os
import sys
import time
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING

from fsh_connectors.files import remove_leftovers, write_atomically
from fsh_connectors.replay.checkpoint import Checkpoint, rows_path
from fsh_connectors.replay.driver import Driver
from fsh_connectors.replay.lanes import Deliver, Lanes
from fsh_connectors.replay.ledger import Extent, Ledger, first_ts, named
from fsh_connectors.sinks import Sink
from fsh_connectors.sinks.spool import Spool
from fsh_connectors.stream import SymbolStream
from fsh_stream.errors import CheckpointError, InputError
from fsh_stream.units import format_instant

if TYPE_CHECKING:
    from fsh_connectors.feeds import Chunk

SAVE_SECONDS = 0.5
_SAVE_SHARE = 0.05  # of the run's time, at most
_LOOK_AHEAD = 1_000_000  # messages read in search of a symbol that the checkpoint knows
_log = logging.getLogger("fsh_connectors")


def _open_alone(path: Path) -> IO[bytes]:
    file = open(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+b")  # noqa: SIM115
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError(f"{path} is in use by another replay") from None
    return file


class Resumer:
    """An input is either the checkpoint's own again, perhaps longer, or follows one that was finished."""

    def __init__(self, path: Path, driver: Driver, sink: Sink | None, lanes: Lanes) -> None:
        self._path, self._driver, self._sink, self._lanes = path, driver, sink, lanes
        self._saved = Checkpoint.from_bytes(path.read_bytes()) if path.exists() else Checkpoint()
        self._snapshots: dict[str | None, bytes] = {}
        for data in self._saved.streams:
            stream = SymbolStream.from_bytes(data, driver.config, driver.allow_late_ns, driver.kind)
            driver.streams[stream.symbol], self._snapshots[stream.symbol] = stream, data
        self._output = zlib.crc32(os.fsencode(os.path.realpath(sink.path))) if sink else 0
        self._spool: Spool | None = None
        self._ledger = Ledger({})
        self._unsaved: set[str | None] = set()  # the symbols with messages after their snapshots
        self._last_save, self._pause = -math.inf, SAVE_SECONDS

    @property
    def skipped_earlier(self) -> Mapping[str, int]:
        return self._saved.skipped_earlier

    def start(self, chunks: Iterator["Chunk"]) -> Iterator["Chunk"]:
        """Look at the input's start to tell which case this is. Gives all the chunks back."""
        saved = self._saved
        head = self._head(chunks) if saved.read else []
        if saved.read and not self._follows(head):
            self._ledger = Ledger(saved.read)
            self._open_rows(keep=True)
        else:
            saved.skipped_earlier = Counter(saved.skipped_earlier) + Counter(saved.skipped_now)
            self._open_rows(keep=self._output_exists and saved.output == self._output)
            if saved.read:
                _log.warning(f"Carrying the model in {self._path} on to this input.")
        remove_leftovers(self._path)
        return chain(head, chunks)

    def _head(self, chunks: Iterator["Chunk"]) -> list["Chunk"]:
        """The chunks up to the first of a known symbol."""
        head, count = [], 0
        for chunk in chunks:
            head.append(chunk)
            count += len(chunk.messages)
            if chunk.messages.symbol in self._saved.read or count > _LOOK_AHEAD:
                break
        return head

    def _follows(self, head: list["Chunk"]) -> bool:
        """Whether this is a new input, after the checkpoint's. One that fits neither case raises."""
        if not head:
            return False
        extent = self._saved.read.get(head[-1].messages.symbol)
        if extent and extent.first_ts == first_ts(head[-1]):
            return False
        if not self._saved.finished:
            symbol, extent = next(iter(self._saved.read.items()))
            raise CheckpointError(
                f"it was made from a different input, whose {named(symbol)} start at "
                f"{format_instant(extent.first_ts)}, and that run is not finished"
            )
        if extent is None:
            for stream in self._driver.streams.values():
                self._check_after(head[0], stream)
        for chunk in head[-1:]:
            self._check_after(chunk, self._driver.streams.get(chunk.messages.symbol))
        return True

    def _check_after(self, chunk: "Chunk", stream: SymbolStream | None) -> None:
        if stream is None or stream.newest_ts is None:
            return
        if first_ts(chunk) < stream.newest_ts - stream.allow_late_ns:
            raise CheckpointError(
                f"it was made from a different input: its {named(stream.symbol)} run to "
                f"{format_instant(stream.newest_ts)}, and {chunk.place(0)} is neither their start nor later"
            )

    @property
    def _output_exists(self) -> bool:
        return self._sink is not None and self._sink.path != "-" and os.path.isfile(self._sink.path)

    def _open_rows(self, keep: bool) -> None:
        """Give the sink the checkpoint's spool, with the rows so far if they are to be kept."""
        saved, sink, path = self._saved, self._sink, rows_path(self._path)
        if sink is None:
            if saved.blocks and not saved.finished:
                raise CheckpointError("its run writes forecasts and is not finished, so it needs --out")
            return
        self._spool = Spool(_open_alone(path))
        sink.use_spool(self._spool)
        remove_leftovers(sink.path)
        if keep and saved.blocks == sink.format.blocks and self._spool.rewind(saved.mark):
            return
        if keep:
            cause = {
                None: "its run had no --out",
                "lines": "its run wrote JSON lines",
                "columns": "its run wrote CSV or Parquet",
                sink.format.blocks: f"{path} is missing or damaged",
            }[saved.blocks]
            if not saved.finished or self._output_exists:
                raise CheckpointError(f"{sink.path} would lack the forecasts so far, since {cause}")
            _log.warning(f"warning: {sink.path} holds only the forecasts after the checkpoint, since {cause}")
        self._spool.clear()

    def first_new_row(self, chunk: "Chunk") -> int:
        """The number of the chunk's rows that the checkpoint has already learned."""
        known = self._ledger.pass_known(chunk)
        if known and self._ledger.caught_up:
            count = sum(extent.messages for extent in self._saved.read.values())
            _log.warning(f"Resuming from {self._path}, after the {count:,} messages that it has read.")
        if chunk.messages.symbol not in self._ledger.read:
            self._check_after(chunk, self._driver.streams.get(chunk.messages.symbol))
        return known

    def note(self, chunk: "Chunk") -> None:
        """Call when the chunk has been given to its lane."""
        self._ledger.note(chunk.messages)
        self._unsaved.add(chunk.messages.symbol)
        # Until all that it had read is met again, the input may yet prove to be another.
        if self._ledger.caught_up and time.monotonic() >= self._last_save + self._pause:
            self._save_in_turn()

    def _save_in_turn(self) -> None:
        """Save the run as it will be when all that was noted is learned. No lane waits for another."""
        for symbol in self._unsaved:
            self._lanes.submit(symbol, self._snapshot, symbol, partial(self._snapshots.__setitem__, symbol))
        self._lanes.then(partial(self._save, dict(self._ledger.read)))
        self._unsaved.clear()
        self._last_save = time.monotonic()

    def _snapshot(self, symbol: str | None, deliver: Deliver) -> None:
        deliver(self._driver.streams[symbol].to_bytes())

    def _save(self, read: dict[str | None, Extent]) -> None:
        started, saved = time.monotonic(), self._saved
        saved.streams = list(self._snapshots.values())
        saved.read, saved.finished, saved.skipped_now = read, False, {}
        saved.blocks, saved.output = self._sink.format.blocks if self._sink else None, self._output
        if self._spool is not None:
            saved.mark = self._spool.sync()
        write_atomically(self._path, saved.to_bytes())
        self._pause = max(SAVE_SECONDS, (time.monotonic() - started) / _SAVE_SHARE)

    def check_whole(self) -> None:
        self._ledger.check_caught_up()

    def save_last(self) -> None:
        """Save after the flush. A finished run that is only asked for its summary again stays as it is."""
        if self._unsaved or self._sink or not self._saved.finished:
            self._unsaved.update(self._driver.streams)
            self._save_in_turn()
            self._lanes.drain()

    def finish(self, skipped_by_feed: Mapping[str, int]) -> None:
        """Call when the output is in place."""
        self._saved.finished, self._saved.skipped_now = True, dict(skipped_by_feed)
        write_atomically(self._path, self._saved.to_bytes())
