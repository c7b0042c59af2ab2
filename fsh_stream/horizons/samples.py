"""Chooses the moments to learn from, and holds each until its outcome is known.

Forecasts are asked for just after messages and on a clock, so there are samples of both kinds. Which are
taken depends on the past alone. Times are nanoseconds at risk.
"""

import math
from typing import Any

import numpy as np

from fsh_stream._numba.decorators import inner

CAPACITY = 64
_USUAL_SPANS = 30.0  # over which the usual number of instants in a span is taken
_TICKS_A_SPAN, _GAPS_A_TICK = 4, 2
_TICKS_A_SILENCE = 4  # the clock slows in a long silence, which so costs only its logarithm

SAMPLER = np.dtype(
    [
        ("lead", "<i8"),  # from a sample to the start of its outcome
        ("span", "<i8"),  # and to the end
        ("most_a_span", "<f8"),  # samples after messages, in a steady flow
        ("next_tick", "<i8"),
        ("instants", "<i8"),  # with events, that it has been offered
        ("recent_instants", "<f8"),  # decayed over one span
        ("usual_instants", "<f8"),
        ("credit", "<f8"),  # the next instant is sampled once this reaches 1
        # Samples so far. Sample n has the slot n % CAPACITY.
        ("taken", "<i8"),
        ("started", "<i8"),
        ("finished", "<i8"),
        ("times", "<i8", (CAPACITY,)),
        ("weights", "<f8", (CAPACITY,)),
        ("start_levels", "<f8", (CAPACITY,)),
    ]
)


def set_spans(samplers: Any, lead: int, horizons: tuple[int, ...], most_a_span: float) -> None:
    samplers["lead"], samplers["most_a_span"] = lead, most_a_span
    samplers["span"] = [lead + horizon for horizon in horizons]


@inner
def weigh_instant(sampler: Any, gap: int) -> float:
    """The weight of a sample just after an instant, `gap` after the one before. 0 if it is passed over.

    Samples within one span share most of their outcome. Together they weigh about 1 in a steady flow, and
    more in a burst, where many forecasts are made.
    """
    spans = gap / sampler["span"]
    recent = sampler["recent_instants"] = sampler["recent_instants"] * math.exp(-spans) + 1.0
    usual = sampler["usual_instants"] * math.exp(-spans / _USUAL_SPANS) + 1.0 / _USUAL_SPANS
    sampler["usual_instants"] = usual
    share = min(1.0, sampler["most_a_span"] / recent)
    sampler["credit"] += share
    if sampler["credit"] < 1.0:
        return 0.0
    sampler["credit"] -= 1.0
    return 1.0 / (share * math.sqrt(recent * (1.0 + usual)))


@inner
def weigh_tick(sampler: Any, mean_gap: int, silence: int) -> float:
    """The weight of a sample at the next tick, which then moves on. Ticks are sparser than events."""
    step = max(sampler["span"] // _TICKS_A_SPAN, _GAPS_A_TICK * mean_gap, silence // _TICKS_A_SILENCE, 1)
    sampler["next_tick"] += step
    return min(1.0, step / sampler["span"])


@inner
def take(sampler: Any, time: int, weight: float) -> int:
    """The slot of a new sample, or -1 if there is no room."""
    if sampler["taken"] - sampler["finished"] == CAPACITY:
        return -1
    slot = sampler["taken"] % CAPACITY
    sampler["taken"] += 1
    sampler["times"][slot], sampler["weights"][slot] = time, weight
    return slot


@inner
def finish(sampler: Any, now: int, level: float) -> int:
    """The slot of the oldest sample whose outcome ended before `now`, or -1.

    The outcome is a change of `level`, which has held since the call before.
    """
    times = sampler["times"]
    while (
        sampler["started"] < sampler["taken"] and now - times[sampler["started"] % CAPACITY] > sampler["lead"]
    ):
        sampler["start_levels"][sampler["started"] % CAPACITY] = level
        sampler["started"] += 1
    slot = sampler["finished"] % CAPACITY
    if sampler["finished"] == sampler["taken"] or now - times[slot] <= sampler["span"]:
        return -1
    sampler["finished"] += 1
    return slot
