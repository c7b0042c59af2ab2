"""How many events a book's sample paths hold, against the number that came."""

from pathlib import Path

import numpy as np

from benchmarks.common import DATA, lobster_day
from fsh_connectors.feeds import read_messages
from fsh_stream import InputError, Processor

OTHERS = ("MSFT_20120621", "ES_20231225", "BTC_20240808", "IBM_20131007", "BAC_20131007", "RIOT_20240703")
STARTS, PATHS, WARM_MESSAGES = 40, 10, 10_000
HORIZON_NS = 300 * 10**9  # or a thirtieth of a short recording
RUNAWAY = 30  # times the events in the recording's busiest such stretch


def measure(name: str, path: Path) -> None:
    messages, processor = read_messages(path), Processor()
    times = messages.records["ts"]
    horizon = min(HORIZON_NS, int(np.ptp(times)) // 30 // 10**9 * 10**9)
    cap = RUNAWAY * int((np.searchsorted(times, times + horizon) - np.arange(len(times))).max())
    starts = np.linspace(times[min(WARM_MESSAGES, len(times) // 3)], times[-1] - horizon, STARTS).astype(int)
    events, simulated, learned = {}, {}, 0
    for at in sorted({*starts.tolist(), *(starts + horizon).tolist()}):
        upto = int(np.searchsorted(times, at, "right"))
        processor.learn_many(messages[learned:upto])
        events[at], learned = processor.summary()["events"], upto
        if at in starts:
            try:
                paths = processor.sample_paths(f"{horizon}ns", PATHS, at=at, seed=upto, max_events=cap)
                simulated[at] = len(paths["ts"]) / PATHS
            except InputError:
                continue
    ratio = sum(simulated.values()) / sum(events[at + horizon] - events[at] for at in simulated)
    print(f"| {name} | {horizon // 10**9} s | {ratio:.2f} | {STARTS - len(simulated)} |", flush=True)


if __name__ == "__main__":
    print(f"| book | horizon | simulated over observed | of {STARTS} starts, with a runaway |")
    print("|---|--:|--:|--:|")
    for symbol in ("AAPL", "AMZN"):
        measure(symbol, lobster_day(symbol))
    for book in OTHERS:
        measure(book.partition("_")[0], DATA / "quotes" / f"{book}.parquet")
