"""One replay, from the feed's first chunk to the finished output."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fsh_connectors.replay.driver import Driver
from fsh_connectors.replay.lanes import Deliver, Lanes
from fsh_connectors.replay.resume import Resumer
from fsh_connectors.sinks import Sink
from fsh_connectors.stream import Emit
from fsh_stream.errors import CheckpointError, InputError
from fsh_stream.units import format_duration

if TYPE_CHECKING:
    from fsh_connectors.feeds import Chunk, Feed
    from fsh_stream.forecast import ForecastTable

STEP = 16_384  # messages between two chances to save, show progress or stop
_MANY_ROWS, _MANY_ROWS_A_MESSAGE = 10_000, 20
_log = logging.getLogger("fsh_connectors")

Progress = Callable[[float | None, str], None]


class Replay:
    def __init__(
        self, feed: "Feed", driver: Driver, sink: Sink | None = None, progress: Progress | None = None
    ) -> None:
        self._feed, self._driver, self._sink, self._progress = feed, driver, sink, progress
        self._resumer: Resumer | None = None
        self._messages = 0
        self._rows: Counter[str | None] = Counter()  # by symbol, so that no two threads share a count
        self._hinted = False

    def run(self, jobs: int = 1, checkpoint: Path | None = None) -> dict[str, Any]:
        """Gives the summary."""
        try:
            with self._sink or nullcontext():
                self._resumer = Resumer(checkpoint, self._driver, self._sink) if checkpoint else None
                self._read_all(jobs)
        except CheckpointError as error:
            raise CheckpointError(
                f"cannot resume from {checkpoint}: {error}. Remove it, or name another, to start anew"
            ) from None
        skipped = Counter(self._feed.skipped)
        if self._resumer:
            self._resumer.finish(skipped)
            skipped.update(self._resumer.skipped_earlier)
        return self._driver.summary(skipped)

    def _read_all(self, jobs: int) -> None:
        resumer = self._resumer
        deliver = self._sink.append if self._sink else lambda block: None
        chunks: Iterator[Chunk] = (chunk for chunk in self._feed if len(chunk.messages))
        with Lanes(jobs, deliver) as lanes:
            try:
                for chunk in resumer.start(chunks) if resumer else chunks:
                    self._read(chunk, lanes)
            except InputError:
                lanes.drain()  # an earlier row may have failed too, and one thread would name that one
                raise
            lanes.drain()
        if resumer:
            resumer.check_whole()
        self._driver.flush(self._emitter(deliver))
        if resumer:
            resumer.save_last()

    def _read(self, chunk: "Chunk", lanes: Lanes) -> None:
        resumer, count = self._resumer, len(chunk.messages)
        known = resumer.first_new_row(chunk) if resumer else 0
        self._driver.stream_for(chunk)
        self._count(known)
        for start in range(known, count, STEP):
            rows = slice(start, min(start + STEP, count))
            self._count(rows.stop - start)
            lanes.submit(chunk.messages.symbol, partial(self._push, chunk, rows))
            if resumer:
                resumer.note(chunk, rows)
                if resumer.due:
                    lanes.drain()
                    resumer.save()

    def _count(self, messages: int) -> None:
        self._messages += messages
        if self._progress:
            self._progress(self._feed.progress(), f"{self._messages:,} messages")

    def _push(self, chunk: "Chunk", rows: slice, deliver: Deliver) -> None:
        self._driver.push(chunk, self._emitter(deliver), rows)

    def _emitter(self, deliver: Deliver) -> Emit | None:
        if self._sink is None:
            return None
        encode = self._sink.format.encode

        def emit(table: "ForecastTable") -> None:
            if len(table):
                deliver(encode(table))
                self._watch_clock(table)

        return emit

    def _watch_clock(self, table: "ForecastTable") -> None:
        """Speak up at once: a clock of seconds over years of earthquakes would fill the disk."""
        self._rows[table.symbol] += len(table)
        many = max(_MANY_ROWS, _MANY_ROWS_A_MESSAGE * self._messages)
        if self._rows[table.symbol] > many and not self._hinted:
            self._hinted = True
            _log.warning(
                f"warning: a forecast every {format_duration(self._driver.config.every_ns)} makes far more "
                "rows than there are events; --every event gives one an event, or choose a slower clock"
            )
