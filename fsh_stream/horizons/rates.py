"""Exponentially weighted rates of events, on time scales from microseconds to years.

A rate is a decayed sum of events over a decayed sum of exposure: time at risk, weighted by the season.
Both give less weight to the first seconds, so that an opening burst is soon forgotten.
"""

import math
from typing import Any

import numpy as np

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.vectors import LANES, Vector, fma, load, maximum, store
from fsh_stream.messages.events import MAX_TYPES
from fsh_stream.model.features import seasons
from fsh_stream.model.features.basis import HALF_HOURS_A_WEEK, Basis
from fsh_stream.model.features.kernels import decay_of
from fsh_stream.typing import Array

SCALES = 10.0 ** (np.arange(32) / 2 - 5.5)  # seconds
_COUNT = len(SCALES)
ALL_TYPES = MAX_TYPES
_OPENING = 1e9, 20e9  # nanoseconds, between which the weight of a moment rises

# Times are nanoseconds at risk.
RATES = np.dtype(
    [
        ("now", "<i8"),  # the last message's time
        ("last_event", "<i8"),
        ("last_gap", "<i8"),  # between the last two instants with events
        ("instants", "<i8"),
        ("tick", "<i8"),  # the greatest common divisor of those gaps
        ("events", "<i8", (MAX_TYPES + 1,)),  # so far: by type, then of all types
        # Decayed to `last_event`
        ("sums", "<f8", (MAX_TYPES + 1, _COUNT)),
        ("exposures", "<f8", (_COUNT,)),  # in units of each scale
    ]
)


@inner
def mean_season(basis: Basis, ts: int, length: int) -> float:
    """The usual rate from `ts` on, against the mean rate. 1 without a season."""
    if not len(basis.seasons):
        return 1.0
    points, whole = 1 + min(2 * length // seasons.HALF_HOUR, HALF_HOURS_A_WEEK), 0.0
    for point in range(points):
        at = ts + length // (2 * points) * (2 * point + 1)
        whole += math.exp(seasons.log_rate(basis, len(basis.seasons) - 1, at))
    return whole / points


@inner
def _opening_weight(time: int) -> float:
    return ((time + _OPENING[0]) / (time + _OPENING[1])) ** 2


@inner
def _decayed(rates: Any, first: int, gap: int, season: float) -> tuple[Vector, Vector]:
    """For eight scales, `gap` after the last event: what is left of an event then, and the exposures."""
    start, decays = rates["last_event"], decay_of(gap / 1e9 / load(SCALES, first))
    end_weight = _opening_weight(start + gap)
    kept = _opening_weight(start) / end_weight
    added = (1.0 - decays) * (season * _opening_weight(start + gap // 2) / end_weight)
    return decays * kept, fma(load(rates["exposures"], first), decays * kept, added)


@inner
def add_events(rates: Any, basis: Basis, ts: int, events_by_type: Array, types: int) -> None:
    """Take in the events by which the stream's own counts have grown."""
    gap, sums, events = rates["now"] - rates["last_event"], rates["sums"], rates["events"]
    if gap:
        rates["instants"] += 1
        rates["tick"], season = math.gcd(rates["tick"], gap), mean_season(basis, ts - gap, gap)
        for at in range(0, _COUNT, LANES):
            decays, exposures = _decayed(rates, at, gap, season)
            store(rates["exposures"], at, exposures)
            for i in range(-1, types):
                place = (ALL_TYPES if i < 0 else i) * _COUNT + at
                store(sums, place, maximum(load(sums, place) * decays, 1e-100))  # subnormal numbers are slow
        rates["last_event"], rates["last_gap"] = rates["now"], gap
    for i in range(types):
        added = events_by_type[i] - events[i]
        events[i] += added
        events[ALL_TYPES] += added
        # Events that start the clock are no part of a rate.
        for at in range(0, _COUNT if added and rates["now"] else 0, LANES):
            for place in (i * _COUNT + at, ALL_TYPES * _COUNT + at):
                store(sums, place, load(sums, place) + float(added))


@inner
def mean_gap(rates: Any) -> int:
    return rates["last_event"] // max(rates["instants"], 1)


@inner
def rate_terms(
    rates: Any, first: int, time: int, season: float, prior_seconds: float
) -> tuple[Vector, Vector]:
    """For eight scales: a rate is the first term times its sum, plus the second times a prior rate.

    The prior fades as the stream's own past grows. `season` is that since the last event.
    """
    scales, tick = load(SCALES, first), rates["tick"] / 1e9
    prior = decay_of(time / 1e9 / scales) * scales * prior_seconds / (scales + prior_seconds)
    decays, exposure = _decayed(rates, first, time - rates["last_event"], season)
    # On a coarse clock the events of the last tick have not decayed at all.
    seconds = fma(maximum(scales + tick / 2, tick), maximum(exposure, 0.0), prior)
    return decays / seconds, prior / seconds


@inner
def sums_of(rates: Any, type_index: int, first: int) -> Vector:
    return load(rates["sums"], type_index * _COUNT + first)


def assume_steady_past(rates: Array, events_by_type: Array, recent_events: Array, seconds: float) -> None:
    """Start the rates of a stream that has run without them, from its events in its last `seconds`."""
    rates["events"] = np.append(events_by_type, events_by_type.sum())
    if seconds > 0:
        rates["now"] = rates["last_event"] = round(seconds * 1e9)
        rates["instants"], rates["exposures"] = recent_events.sum(), -np.expm1(-seconds / SCALES)
        per_second = np.append(recent_events, recent_events.sum()) / seconds
        rates["sums"] = np.outer(per_second, SCALES * rates["exposures"][0])
