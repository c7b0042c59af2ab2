"""Work on several symbols at once, with the results in the order that one thread would give."""

from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from tempfile import SpooledTemporaryFile
from typing import Self

from fsh_connectors.sinks.spool import Spool

Deliver = Callable[[bytes], None]
Task = Callable[[Deliver], None]

_TASKS_AHEAD = 8  # for each lane
_BYTES_IN_MEMORY = 1 << 22  # of a waiting task's output; the rest goes to disk


class Lanes:
    """A symbol keeps to one thread. Threads are enough, since the kernels and BLAS release the GIL."""

    def __init__(self, jobs: int, deliver: Deliver) -> None:
        self._deliver = deliver
        self._lanes = [ThreadPoolExecutor(1, "replay") for _ in range(jobs if jobs > 1 else 0)]
        self._lane_of: dict[Hashable, int] = {}
        self._waiting: deque[tuple[Future[None], Spool]] = deque()
        self._closed = False

    def submit(self, symbol: Hashable, task: Task) -> None:
        if not self._lanes:
            task(self._deliver)
            return
        output = Spool(SpooledTemporaryFile(_BYTES_IN_MEMORY))  # noqa: SIM115
        output.clear()

        def keep(block: bytes) -> None:
            if self._closed:
                raise CancelledError
            output.append(block)

        lane = self._lane_of.setdefault(symbol, len(self._lane_of) % len(self._lanes))
        self._waiting.append((self._lanes[lane].submit(task, keep), output))
        while self._waiting and (
            self._waiting[0][0].done() or len(self._waiting) > _TASKS_AHEAD * len(self._lanes)
        ):
            self._deliver_oldest()

    def _deliver_oldest(self) -> None:
        future, output = self._waiting[0]
        future.result()
        self._waiting.popleft()
        with closing(output):
            for block in output:
                self._deliver(block)

    def drain(self) -> None:
        """Wait for all that was submitted. The earliest task that failed raises its error."""
        while self._waiting:
            self._deliver_oldest()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self._closed = True
        for wait in (False, True):
            for lane in self._lanes:
                lane.shutdown(wait, cancel_futures=True)
        for _, output in self._waiting:
            output.close()
