"""Work on several symbols at once, with the results in the order that one thread would give."""

import pickle
from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import NamedTuple, Self, TypeVar

from fsh_connectors.replay.shelf import Shelf

Deliver = Callable[[bytes], None]
Item = TypeVar("Item")

# For each lane. Where each symbol has a file of its own, the next symbol is a whole file ahead.
_BYTES_AHEAD = 1 << 29
_LEAST_BYTES = 1 << 17  # that a task counts for, which bounds their number


class _Task(NamedTuple):
    blocks: Future[list[Callable[[], bytes]]]
    deliver: Deliver
    size: int
    callbacks: list[Callable[[], None]]


class Lanes:
    """A symbol keeps to one thread. Threads are enough, since the kernels and BLAS release the GIL.

    With one job there is no thread, and all is done at once.
    """

    def __init__(self, jobs: int) -> None:
        self._lanes = [ThreadPoolExecutor(1, "replay") for _ in range(jobs if jobs > 1 else 0)]
        self._lane_of: dict[Hashable, int] = {}
        self._shelf = Shelf()
        self._waiting: deque[_Task] = deque()
        self._room = _BYTES_AHEAD * jobs
        self._closed = False

    def submit(
        self, symbol: Hashable, work: Callable[[Item, Deliver], None], item: Item, deliver: Deliver
    ) -> None:
        """Run `work` on the symbol's lane. Its blocks reach `deliver` on this thread, in their turn."""
        if not self._lanes:
            work(item, deliver)
            return
        packed = pickle.dumps(item)
        lane = self._lanes[self._lane_of.setdefault(symbol, len(self._lane_of) % len(self._lanes))]
        blocks = lane.submit(self._run, work, self._shelf.put(packed))
        self._waiting.append(_Task(blocks, deliver, max(len(packed), _LEAST_BYTES), []))
        self._room -= self._waiting[-1].size
        while self._waiting and (self._room < 0 or self._waiting[0].blocks.done()):
            self._deliver_oldest()

    def _run(
        self, work: Callable[[Item, Deliver], None], take_item: Callable[[], bytes]
    ) -> list[Callable[[], bytes]]:
        blocks = []

        def keep(block: bytes) -> None:
            if self._closed:
                raise CancelledError
            blocks.append(self._shelf.put(block))

        work(pickle.loads(take_item()), keep)
        return blocks

    def then(self, callback: Callable[[], None]) -> None:
        """Call it when all that was submitted so far is delivered, and nothing later."""
        if self._waiting:
            self._waiting[-1].callbacks.append(callback)
        else:
            callback()

    def _deliver_oldest(self) -> None:
        task = self._waiting[0]
        for take in task.blocks.result():  # one that failed stays first, and holds back all after it
            task.deliver(take())
        self._room += self._waiting.popleft().size
        for callback in task.callbacks:
            callback()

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
        self._waiting.clear()
