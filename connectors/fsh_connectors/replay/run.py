"""One replay, from the feed's first chunk to the finished output."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fsh_connectors.replay.resume import Resumer
from fsh_connectors.replay.router import SymbolRouter
from fsh_connectors.replay.workers import Deliver, Workers
from fsh_connectors.sinks import Sink
from fsh_connectors.stream import Emit
from fsh_stream.errors import CheckpointError, InputError
from fsh_stream.stream import preload
from fsh_stream.units import format_duration

if TYPE_CHECKING:
    from fsh_connectors.feeds import Chunk, Feed
    from fsh_stream.forecast import ForecastTable

STEP = 16_384  # messages between two chances to save, show progress or stop
_MANY_ROWS, _MANY_ROWS_A_MESSAGE = 100_000, 50
_WITHOUT_DEPTH = ("quotes", "events")  # of the formats
_log = logging.getLogger("fsh_connectors")

Progress = Callable[[float | None, str], None]


class Replay:
    def __init__(
        self, feed: "Feed", router: SymbolRouter, sink: Sink | None = None, progress: Progress | None = None
    ) -> None:
        self._feed, self._router, self._sink, self._progress = feed, router, sink, progress
        self._deliver: Deliver = sink.append if sink else lambda block: None
        self._messages, self._share = 0, 0.0
        self._rows: Counter[str | None] = Counter()  # by symbol, so that no two threads share a count
        self._warned = False

    def run(self, jobs: int = 1, checkpoint: Path | None = None) -> dict[str, Any]:
        """Returns the summary."""
        try:
            with self._sink or nullcontext(), Workers(jobs) as workers:
                resumer = Resumer(checkpoint, self._router, self._sink, workers) if checkpoint else None
                self._read_all(workers, resumer)
        except CheckpointError as error:
            raise CheckpointError(
                f"cannot resume from {checkpoint}: {error}. Remove it, or name another, to start anew"
            ) from None
        skipped = Counter(self._feed.skipped)
        if resumer:
            skipped.update(resumer.finish(skipped))
        return self._router.summary(skipped)

    def _read_all(self, workers: Workers, resumer: Resumer | None) -> None:
        self._feed.peek()  # which finds the format
        if any(one.format not in _WITHOUT_DEPTH for one in self._feed.inputs):
            preload.for_depth()
        chunks: Iterator[Chunk] = (chunk for chunk in self._feed if len(chunk.messages))
        try:
            for chunk in resumer.start(chunks) if resumer else chunks:
                self._read(chunk, workers, resumer)
        except InputError:
            workers.drain()  # an earlier row may have failed too, and one thread would name that one
            raise
        workers.drain()
        if resumer:
            resumer.position.check_caught_up()
        self._router.flush(self._emitter(self._deliver))
        if resumer:
            resumer.save_last()

    def _read(self, chunk: "Chunk", workers: Workers, resumer: Resumer | None) -> None:
        count = len(chunk.messages)
        known = resumer.first_new_row(chunk) if resumer else 0
        self._router.stream_for(chunk)
        if known:
            self._show_progress(workers, known, count)
        for start in range(known, count, STEP):
            part = chunk[start : start + STEP]
            self._show_progress(workers, len(part.messages), count - start)
            workers.submit(part.messages.symbol, self._push, part, self._deliver)
            if resumer:
                resumer.advance(part)

    def _show_progress(self, workers: Workers, messages: int, read_ahead: int) -> None:
        """Count `messages` of the `read_ahead` that the feed has given and that are not yet counted."""
        self._messages += messages
        if self._progress:
            read = self._feed.progress()
            self._share += ((read or 0.0) - self._share) * messages / read_ahead
            share = None if read is None else self._share
            workers.then(partial(self._progress, share, f"{self._messages:,} messages"))

    def _push(self, chunk: "Chunk", deliver: Deliver) -> None:
        self._router.push(chunk, self._emitter(deliver))

    def _emitter(self, deliver: Deliver) -> Emit | None:
        if self._sink is None:
            return None
        encode = self._sink.format.encode

        def emit(table: "ForecastTable") -> None:
            deliver(encode(table))
            self._warn_if_too_many(table)

        return emit

    def _warn_if_too_many(self, table: "ForecastTable") -> None:
        """Warn at once, since a clock of seconds over years of earthquakes would fill the disk."""
        self._rows[table.symbol] += len(table)
        many = max(_MANY_ROWS, _MANY_ROWS_A_MESSAGE * self._messages)
        if self._rows[table.symbol] > many and not self._warned:
            self._warned = True
            _log.warning(
                f"warning: a forecast every {format_duration(self._router.config.every_ns)} makes far more "
                "rows than there are events; --every event gives one an event, or choose a slower clock"
            )
