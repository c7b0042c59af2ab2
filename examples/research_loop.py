"""A research loop: watch a model learn, backtest its forecasts, and compare two settings.

    python examples/research_loop.py [FILE]

FILE is any feed of one symbol. Without it a simulated market is used.
"""

import sys

import numpy as np

from fsh_connectors.feeds import read_messages
from fsh_stream import Processor, evaluate, iter_progressive_val_score
from fsh_stream.market import simulated_market

SECOND = 10**9


def main(path: str | None = None) -> None:
    messages = read_messages(path) if path else simulated_market(12_000)
    half = len(messages) // 2

    print("Learning from the first half. Each event is scored before it is learned.")
    processor = Processor()
    for scores in iter_progressive_val_score(messages[:half], processor, step=half // 4 + 1):
        print(f"  {scores['messages']:>7,} messages: {scores['recent_loglik_per_event']:.3f} per event")

    print("Backtest on the second half, from a checkpoint. Row n is the forecast just after message n.")
    forecasts = Processor.from_bytes(processor.to_bytes()).learn_many(messages[half:], forecasts=True)
    ts = forecasts["ts"]
    expected = sum(column for name, column in forecasts.items() if name.startswith("expected_"))
    following = np.searchsorted(ts, ts + SECOND, "right") - np.searchsorted(ts, ts, "right")
    busy = expected > np.median(expected)
    for name, rows in (("calm", ~busy), ("busy", busy)):
        print(f"  forecast {name}: {following[rows].mean():.1f} messages came in the next second")

    print("Does a longer window pay? The gain over a linear Hawkes process, with its 95% interval:")
    for window in (2_000, 20_000):
        result = evaluate(messages, window=window, score_from=len(messages) // 3).to_dict()
        gain = result["gains"]["linear-hawkes"]["loglik_per_event"]
        print(f"  window {window:>6,}: {gain['mean']:+.3f} ({gain['low']:+.3f} to {gain['high']:+.3f})")


if __name__ == "__main__":
    main(*sys.argv[1:2])
