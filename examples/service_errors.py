"""A stream that is not a market: the timeouts and errors of a web service, with its deploys as the state.

    python examples/service_errors.py

The log is simulated. A timeout tends to bring errors after it, and both are commoner during a deploy.
"""

import numpy as np

from fsh_stream import Processor
from fsh_stream.units import parse_instant

SECOND = 10**9
MIDNIGHT = parse_instant("2024-03-01T00:00:00Z")
HOURS = 48


def simulated_log(seed: int = 0) -> list[dict]:
    random, events = np.random.default_rng(seed), []
    for hour in range(HOURS):
        start, deploying = 3600 * hour, hour % 4 == 3
        events.append((start, "rollout", "deploying" if deploying else "steady"))
        for timeout in random.uniform(start, start + 3600, random.poisson(120 if deploying else 30)):
            events.append((timeout, "timeout", None))
            events += [(timeout + lag, "error", None) for lag in random.exponential(5, random.poisson(1.5))]
    # An event's `state` holds from that event on. Without one, the state stays as it was.
    return [
        {"ts": MIDNIGHT + round(seconds * SECOND), "type": kind} | ({"state": state} if state else {})
        for seconds, kind, state in sorted(events, key=lambda event: event[0])
    ]


def main() -> None:
    # Rates are per minute. The time scales of the model come from the gaps in the log.
    processor = Processor(time_unit="m", horizon="10s", window="24h", refit_every="4h")
    for message in simulated_log():
        processor.learn_one(message)
    summary = processor.summary()
    print(f"{summary['events']:,} events, {summary['refits']} refits, states {summary['states']}")

    quiet = processor.last_ts + 60 * SECOND
    before = processor.predict_one(at=quiet)
    processor.learn_one({"ts": quiet, "type": "timeout"})
    for moment, forecast in (("after a quiet minute", before), ("after a timeout", processor.predict_one())):
        print(f"errors expected within 10 s {moment}: {forecast.horizons[0].expected['error']:.2f}")


if __name__ == "__main__":
    main()
