"""Playing a file, or the demo's endless market, at the pace of its own times."""

import heapq
import pickle
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from fsh_connectors.feeds import Chunk
from fsh_connectors.replay.disk_buffer import DiskBuffer
from fsh_stream.market import simulated_market
from fsh_stream.units import SECOND

STEP_SECONDS = 0.2
LONGEST_PAUSE_SECONDS = 10.0  # that a night in a file lasts
DEMO_HEAD_START = 600 * SECOND  # learned at once, so that the page opens full
_DEMO_ACTIVITIES = {"DEMO": 1.0, "BUSY": 1.3, "BRISK": 1.15, "CALM": 0.8, "SLOW": 0.6, "THIN": 0.35}
_DEMO_EVENTS = 20_000  # simulated at a time
_PIECE = 1_000  # messages of a symbol in memory while it waits


def by_symbol(chunks: Iterable[Chunk]) -> Iterator[Iterator[Chunk]]:
    """Each symbol's chunks. All wait on disk, since a feed may give one symbol after another."""
    buffer, readers = DiskBuffer(), defaultdict(list)
    for chunk in chunks:
        for row in range(0, len(chunk.messages), _PIECE):
            readers[chunk.messages.symbol].append(buffer.put(pickle.dumps(chunk[row : row + _PIECE])))
    for pieces in readers.values():
        yield (pickle.loads(read()) for read in pieces)


def paced(symbols: Iterable[Iterator[Chunk]], speed: float, head_start: int = 0) -> Iterator[Chunk]:
    """Give each message when its time has come. `speed` seconds of the input pass in one second."""
    waiting: list[tuple[int, int, Chunk, Iterator[Chunk]]] = []

    def queue(number: int, chunk: Chunk | None, later: Iterator[Chunk]) -> None:
        if chunk is not None:
            heapq.heappush(waiting, (int(chunk.messages.records["ts"][0]), number, chunk, later))

    for number, chunks in enumerate(symbols):
        queue(number, next(chunks, None), chunks)
    now, wall = (waiting[0][0] if waiting else 0) + head_start, time.monotonic()
    while waiting:
        if waiting[0][0] <= now:
            _, number, chunk, later = heapq.heappop(waiting)
            # Late rows keep their places, for the router to judge.
            due = int(np.count_nonzero(np.maximum.accumulate(chunk.messages.records["ts"]) <= now))
            yield chunk[:due]
            queue(number, chunk[due:] if due < len(chunk.messages) else next(later, None), later)
            continue
        time.sleep(max(0.0, wall + STEP_SECONDS - time.monotonic()))
        before, wall = wall, time.monotonic()
        now = max(now, waiting[0][0] - round(LONGEST_PAUSE_SECONDS * speed * SECOND))
        now += round((wall - before) * speed * SECOND)


def demo_market(seed: int) -> Iterator[Iterator[Chunk]]:
    """Endless quotes of a few symbols, from `DEMO_HEAD_START` ago."""
    start = time.time_ns() - DEMO_HEAD_START
    for number, (symbol, activity) in enumerate(_DEMO_ACTIVITIES.items()):
        yield _endless(symbol, activity, start, count(seed + number, len(_DEMO_ACTIVITIES)))


def _endless(symbol: str, activity: float, ts: int, seeds: Iterator[int]) -> Iterator[Chunk]:
    price = None
    for seed in seeds:
        market = replace(simulated_market(_DEMO_EVENTS, seed, activity), symbol=symbol)
        records = market.records
        records["ts"] += ts - records["ts"][0]
        shift = 0.0 if price is None else price - records["bid_price"][0]
        for side in ("bid_price", "ask_price"):
            records[side] = np.round(records[side] + shift, 2)
        ts, price = int(records["ts"][-1]), records["bid_price"][-1]
        whole = Chunk(market, np.arange(len(market)), ["the demo, message"])
        yield from (whole[row : row + _PIECE] for row in range(0, len(market), _PIECE))
