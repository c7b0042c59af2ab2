"""The time of one call, on the AAPL day's messages paced at 5,000 a second."""

import gc
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.common import lobster_day
from fsh_connectors.feeds import read_messages
from fsh_stream import Processor

PACE_NS, WARM, TIMED = 200_000, 30_000, 50_000


def _bare(message: dict[str, Any]) -> None:
    pass


def _paced(
    messages: list[Any], call: Callable[[Any], Any], between: Callable[[Any], Any], sleeps: bool
) -> Any:
    """For each call: its microseconds, those since it was due, and what `between` gave just before it."""
    clock, found = time.perf_counter_ns, np.zeros((len(messages), 3))
    due = clock()
    for row, message in enumerate(messages):
        due += PACE_NS
        while (wait := due - clock()) > 0:
            if sleeps:
                time.sleep(wait / 1e9)
        note = bool(between(message))
        start = clock()
        call(message)
        end = clock()
        found[row] = (end - start) / 1e3, (end - due) / 1e3, note
    return found


def _show(name: str, found: Any) -> None:
    spent, late, _ = found.T
    median, high = np.percentile(spent, [50, 99])
    figures = f"{median:9.2f}{high:9.1f}{spent.max():10,.0f}{(spent > 2000).sum():8}{late.max():10,.0f}"
    print(f"{name:36}{len(spent):8,}{figures}")


def main() -> None:
    day = read_messages(lobster_day("AAPL"))
    messages, trained = list(day[: WARM + TIMED].to_dicts()), Processor()
    trained.learn_many(day[:WARM])
    trained.predict_one()
    gc.collect()
    gc.freeze()  # or the collector would walk all these messages in the middle of a call
    print(f"{'microseconds':36}{'calls':>8}{'median':>9}{'99%':>9}{'longest':>10}{'> 2 ms':>8}{'latest':>10}")
    for sleeps in (False, True):
        print("The caller", "sleeps" if sleeps else "spins", "between messages")
        _show("  a bare Python call", _paced(messages[WARM:], _bare, _bare, sleeps))
        processor = Processor()

        def refit_runs(_: Any, refitter: Any = processor._refitter) -> bool:
            return refitter.pending is not None and not refitter.pending.refit.is_done

        _show(
            "  learn_one, from the first message", _paced(messages[:WARM], processor.learn_one, _bare, sleeps)
        )
        found = _paced(messages[WARM:], processor.learn_one, refit_runs, sleeps)
        _show("  learn_one, with the window full", found)
        _show("    while a refit runs", found[found[:, 2] > 0])
        processor = Processor.from_bytes(trained.to_bytes())
        found = _paced(
            messages[WARM:][:20_000], lambda _, p=processor: p.predict_one(), processor.learn_one, sleeps
        )
        _show("  predict_one after each message", found)


if __name__ == "__main__":
    main()
