"""The closed loop of events and states.

Times come from inverting the integral, since the bound is too loose for thinning.
"""

import math
from typing import NamedTuple

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream._numba.vectors import LANES, fma, lane, load, splat, total
from fsh_stream.errors import InputError
from fsh_stream.model.features.families import advance, seconds_between
from fsh_stream.model.history import ARRIVAL, ROW
from fsh_stream.model.intensity import Model, fill_rates
from fsh_stream.model.quadrature import count_panels, locate, panel, share_reaching
from fsh_stream.typing import Array


class RunawayError(InputError):
    """A simulated path has more events than its cap."""


class Dynamics(NamedTuple):
    """What follows an event, besides the intensity."""

    types: int  # that start an instant; any others come only with one of these
    transitions: Array  # [type, state before, state after], cumulative over the last axis
    # Each event copies all but the time and the state from one of its type's examples.
    examples: Array  # of ROW, by type
    example_starts: Array  # [types + 1]


def new_dynamics(transitions: Array, types: int, rows: Array | None = None) -> Dynamics:
    """`transitions` holds probabilities. Examples come from `rows`, where a type has any."""
    parts = []
    for index in range(types):
        own = np.zeros(0, ROW) if rows is None else rows[rows["types"] & (1 << index) != 0]
        if not len(own):
            own = np.zeros(1, ROW)
            own["flags"] = ARRIVAL
        own["types"] = own["types"].astype(np.int64) >> types << types | 1 << index
        parts.append(own)
    starts = np.cumsum([0, *map(len, parts)])
    return Dynamics(
        types, np.cumsum(transitions, axis=-1), np.concatenate([np.zeros(0, ROW), *parts]), starts
    )


@inner
def _next_age(
    model: Model,
    types: int,
    influence: Array,
    rows: Array,
    last: int,
    start: float,
    end: float,
    wanted: float,
) -> float:
    """The age at which the integral from `start` reaches `wanted`; infinity if not by `end`."""
    even, count = count_panels(model.rule, start, end)
    for number in range(count):
        ages, weights = panel(model.rule, start, end, even, count, number)
        fill_rates(model, types, influence, rows, last, ages)
        masses = splat(0.0)
        for i in range(types):
            masses = fma(load(model.rates, i * LANES), weights, masses)
        if total(masses) > wanted:
            share = splat(share_reaching(masses, wanted))
            return lane(locate(model.rule, start, end, even, count, number, share)[0], 0)
        wanted -= total(masses)
    return math.inf


@kernel
def ages_reaching(
    model: Model, types: int, influence: Array, rows: Array, start: float, end: float, integrals: Array
) -> Array:
    """For each of `integrals`, the age after the last row at which the one from `start` reaches it."""
    ages = np.empty(len(integrals))
    for n in range(len(ages)):
        ages[n] = _next_age(model, types, influence, rows, len(rows) - 1, start, end, integrals[n])
    return ages


@inner
def _pick_type(model: Model, types: int, uniform: float) -> int:
    whole = 0.0
    for i in range(types):
        whole += model.rates[i, 0]
    rest = uniform * whole
    for i in range(types - 1):
        rest -= model.rates[i, 0]
        if rest < 0:
            return i
    return types - 1


@kernel
def _extend(
    model: Model,
    dynamics: Dynamics,
    influence: Array,
    rows: Array,
    last: int,
    now: int,
    end: int,
    uniforms: Array,
) -> int:
    """Add rows within (now, end] after `rows[last]`, while `uniforms` lasts. Gives how many."""
    for step in range(len(uniforms)):
        before = rows[last + step]
        start, stop = (
            seconds_between(before["ts"], max(now, before["ts"])),
            seconds_between(before["ts"], end),
        )
        wanted = -math.log1p(-uniforms[step, 0])
        age = _next_age(model, dynamics.types, influence, rows, last + step, start, stop, wanted)
        if age > stop:
            return step
        ts = min(end, max(before["ts"] + round(age * 1e9), max(now, before["ts"]) + 1))
        fill_rates(model, dynamics.types, influence, rows, last + step, splat(age))
        chosen = _pick_type(model, dynamics.types, uniforms[step, 1])
        low, high = dynamics.example_starts[chosen], dynamics.example_starts[chosen + 1]
        rows[last + step + 1] = dynamics.examples[low + int(uniforms[step, 2] * (high - low))]
        row, state = rows[last + step + 1], 0
        cumulative = dynamics.transitions[chosen, before["state"]]
        while state < len(cumulative) - 1 and uniforms[step, 3] >= cumulative[state]:
            state += 1
        row["ts"], row["state"], row["at_risk"] = ts, state, True
        advance(model.basis, influence, rows, last + step)
    return len(uniforms)


def continue_rows(
    model: Model,
    dynamics: Dynamics,
    past: Array,
    influence: Array,
    span: tuple[int, int],
    most: int,
    random: np.random.Generator,
) -> Array:
    """One path's rows with times in (span[0], span[1]], and at most `most` of them.

    `past` ends with the last row so far, and `influence` is the buffers just before that row. No event
    came between that row and span[0]. Neither is changed.
    """
    since = int(past["ts"][-1]) - int(model.basis.support * 1e9)
    rows = past[min(len(past) - 1, np.searchsorted(past["ts"], since)) :]
    influence, kept, length, size = influence.copy(), len(rows), len(rows), 16
    while length - kept < most and dynamics.types:
        size = min(size, most - (length - kept))
        grown = np.zeros(length + size, ROW)
        grown[:length], rows = rows[:length], grown
        added = _extend(model, dynamics, influence, rows, length - 1, *span, random.random((size, 4)))
        length += added
        if added < size:
            break
        size *= 4
    return rows[kept:length]
