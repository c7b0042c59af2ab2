"""Work that a background thread starts, and that whoever needs the result helps to finish."""

import os
import queue
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")


class Task(Generic[Result]):
    """A pure function that runs once, on whichever thread gets to it first."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work: Callable[[], Result] | None = work
        self._outcome: tuple[Any, Exception | None] | None = None
        self._lock, self._process = threading.Lock(), os.getpid()

    @property
    def is_done(self) -> bool:
        return self._work is None

    def run(self, wait: bool = False) -> None:
        if self._process != os.getpid():  # forked: the thread that holds the lock did not come along
            self._lock, self._process = threading.Lock(), os.getpid()
        if not self._lock.acquire(blocking=wait):
            return
        try:
            if self._work is not None:
                try:
                    self._outcome = self._work(), None
                except Exception as error:
                    self._outcome = None, error
                self._work = None  # lets go of the inputs, which are large
        finally:
            self._lock.release()

    def result(self) -> Result:
        self.run(wait=True)
        assert self._outcome is not None
        value, error = self._outcome
        if error is not None:
            raise error
        return value


def finished(value: Result) -> Task[Result]:
    return Task(lambda: value)


class _Pool:
    """Daemon threads, so that a refit that nobody waits for never delays an exit."""

    def __init__(self) -> None:
        self.queue: queue.SimpleQueue[weakref.ref[Task[Any]]] = queue.SimpleQueue()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # One core is left to ingestion.
        for _ in range(min(max(cores - 1, 1), 4)):
            threading.Thread(target=self._serve, name="fsh-refit", daemon=True).start()

    def _serve(self) -> None:
        while True:
            if task := self.queue.get()():
                task.run()
            del task


_pools: dict[int, _Pool] = {}


def start_in_background(tasks: Sequence[Task[Any]]) -> None:
    """A task that nobody holds any more is dropped."""
    if os.getpid() not in _pools:
        _pools[os.getpid()] = _Pool()
    for task in tasks:
        _pools[os.getpid()].queue.put(weakref.ref(task))


def in_parallel(*works: Callable[[], Any]) -> list[Any]:
    """The results of all. The first runs on this thread. If one fails, that is raised once all have ended."""
    tasks = [Task(work) for work in works]
    start_in_background(tasks[1:])
    for wait in (False, True):
        for task in tasks:
            task.run(wait)
    return [task.result() for task in tasks]
