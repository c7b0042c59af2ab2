"""What a worker does with a task: it reads the files, and runs its own symbols through their models."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fsh_connectors.cluster.plan import Task, left_out, open_group
from fsh_connectors.replay import run
from fsh_connectors.replay.disk_buffer import DiskBuffer
from fsh_connectors.replay.router import SymbolRouter
from fsh_connectors.stream import Emit
from fsh_stream.errors import InputError
from fsh_stream.forecast import ForecastTable
from fsh_stream.processor import Processor

# Where a block of forecasts stands in the output of a run on one machine: a stage, and a feed's position.
Place = tuple[int, int, int, int]
Block = tuple[Place, Callable[[], bytes]]
_READING, _UNCHANGED, _FLUSHING = range(3)


@dataclass
class Report:
    """What goes back to the client. Its size does not grow with the number of messages."""

    summaries: dict[str | None, dict[str, Any]] = field(default_factory=dict)
    scores: dict[str | None, dict[str, Any]] = field(default_factory=dict)
    parts: dict[str | None, str] = field(default_factory=dict)
    unchanged: set[str | None] = field(default_factory=set)  # books that a large feed leaves out
    skipped: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


class Learning:
    """A symbol that fails is dropped, and the others go on."""

    def __init__(
        self, task: Task, kind: type[Processor], encode: Callable[[ForecastTable], bytes] | None = None
    ) -> None:
        from fsh_stream.batch.fitted import Fit

        settings = task.settings
        start = Fit.from_bytes(settings.start) if settings.start else None
        self.router = SymbolRouter(
            settings.config, settings.allow_late_ns, settings.feed.skip_bad_rows, kind, start, limited=False
        )
        self.report, self.failed = Report(), set[str | None]()
        self.blocks: dict[str | None, list[Block]] = defaultdict(list)
        self._task, self._encode, self._buffer = task, encode, DiskBuffer()
        self._read()
        for stream in self.router.in_order():
            stream.flush(self._emitter((_FLUSHING, 0, 0, 0)))

    def _read(self) -> None:
        task = self._task
        # The other symbols are read too, so that the chunks and the counts are those of one machine.
        feed = open_group(task.group, task.settings.feed)
        for chunk in feed:
            symbol = chunk.messages.symbol
            if task.owner(symbol) not in task.instruments or symbol in self.failed:
                continue
            if feed.position is None:
                self.report.unchanged.add(symbol)
            emit = self._emitter((_READING if feed.position else _UNCHANGED, *feed.last_position[symbol]))
            try:
                for start in range(0, len(chunk.messages), run.STEP):
                    self.router.push(chunk[start : start + run.STEP], emit)
            except InputError as error:
                self.failed.add(symbol)
                self.report.failures.append(left_out([symbol], error))
                self.router.streams.pop(symbol, None)
        if task.is_first:
            self.report.skipped, self.report.warnings = dict(feed.skipped), feed.warnings

    def _emitter(self, place: Place) -> Emit | None:
        if (encode := self._encode) is None:
            return None
        return lambda table: self.blocks[table.symbol].append((place, self._buffer.put(encode(table))))
