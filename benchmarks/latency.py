"""The time of one call, on the AAPL day's messages paced at 5,000 a second."""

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
    """The microseconds of each call, and what `between` gave just before it."""
    clock, spent, notes = time.perf_counter_ns, [], []
    due = clock()
    for message in messages:
        due += PACE_NS
        while (wait := due - clock()) > 0:
            if sleeps:
                time.sleep(wait / 1e9)
        notes.append(between(message))
        start = clock()
        call(message)
        spent.append(clock() - start)
    return np.array(spent) / 1e3, np.array(notes)


def _show(name: str, spent: Any) -> None:
    median, high = np.percentile(spent, [50, 99])
    print(f"{name:44}{len(spent):8,}{median:9.2f}{high:9.1f}{spent.max():10,.0f}")


def main() -> None:
    day = read_messages(lobster_day("AAPL"))
    messages, trained = list(day[WARM : WARM + TIMED].to_dicts()), Processor()
    trained.learn_many(day[:WARM])
    trained.predict_one()
    print(f"{'microseconds':44}{'calls':>8}{'median':>9}{'99%':>9}{'longest':>10}")
    for sleeps in (False, True):
        print("The caller", "sleeps" if sleeps else "spins", "between messages")
        _show("  a bare Python call", _paced(messages[:5000], _bare, _bare, sleeps)[0])
        processor = Processor.from_bytes(trained.to_bytes())

        def refit_runs(_: Any, refitter: Any = processor._refitter) -> bool:
            return refitter.pending is not None and not refitter.pending.refit.is_done

        spent, during = _paced(messages, processor.learn_one, refit_runs, sleeps)
        _show("  learn_one", spent)
        _show("  learn_one while a refit runs", spent[during])
        processor = Processor.from_bytes(trained.to_bytes())
        spent, _ = _paced(
            messages[:20_000], lambda _, p=processor: p.predict_one(), processor.learn_one, sleeps
        )
        _show("  predict_one after each message", spent)


if __name__ == "__main__":
    main()
