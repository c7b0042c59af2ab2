import threading
import tracemalloc

import pytest

from fsh_connectors.replay import disk_buffer
from fsh_connectors.replay import workers as workers_module
from fsh_connectors.replay.workers import Workers

PATIENCE = 60


def echo(item, deliver):
    deliver(item)


def test_a_symbol_far_ahead_is_worked_on_at_once_and_delivered_in_its_turn(monkeypatch):
    monkeypatch.setattr(disk_buffer, "_FILE_BYTES", 100)
    both_run, delivered = threading.Barrier(2), []

    def meet(item, deliver):
        both_run.wait(PATIENCE)
        deliver(item)

    items = [b"%d" % number for number in range(500)]
    with Workers(2) as workers:
        for item in items:
            workers.submit("A", meet if item == b"0" else echo, item, delivered.append)
        workers.then(lambda: delivered.append("between"))
        workers.submit("B", meet, b"last", delivered.append)
        workers.drain()
    assert delivered == [*items, "between", b"last"]


def test_what_waits_is_not_in_memory():
    go, sizes = threading.Event(), []
    with Workers(2) as workers:
        workers.submit("A", lambda *_: go.wait(PATIENCE), None, print)
        tracemalloc.start()
        for symbol in "AB" * 100:
            workers.submit(symbol, echo, bytes(100_000), lambda block: sizes.append(len(block)))
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        go.set()
        workers.drain()
    assert sizes == [100_000] * 200
    assert held < sum(sizes) / 10


def test_reading_ahead_is_bounded(monkeypatch):
    monkeypatch.setattr(workers_module, "_BYTES_AHEAD", 2 * workers_module._LEAST_BYTES)
    delivered = []
    with Workers(2) as workers:
        for submitted in range(1, 100):
            workers.submit("A", echo, b"", delivered.append)
            assert submitted - len(delivered) <= 4


def test_the_earliest_failure_is_raised_and_nothing_after_it_is_delivered():
    later_failed, delivered = threading.Event(), []

    def fail(name, deliver):
        if name == "earlier":
            later_failed.wait(PATIENCE)
        later_failed.set()
        raise ValueError(name)

    with pytest.raises(ValueError, match="earlier"), Workers(2) as workers:
        workers.submit("A", fail, "earlier", delivered.append)
        workers.then(lambda: delivered.append("saved"))
        workers.submit("B", echo, b"fine", delivered.append)
        workers.submit("B", fail, "later", delivered.append)
        workers.drain()
    assert delivered == []
