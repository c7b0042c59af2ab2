"""The regression behind `expected`: how many events follow the first one within a horizon.

The intensity gives the chance of a first event exactly. Its offspring would take a simulation for each
forecast, so their number is learned from the window, by Poisson regression on the buffers' levels
and the state.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream.horizons.levels import count_levels, fill_levels
from fsh_stream.inference.algebra import dot, matmul, matvec, shrunk_root
from fsh_stream.model.features.basis import Basis
from fsh_stream.model.features.families import advance
from fsh_stream.model.history import Stretch, exposures
from fsh_stream.model.intensity import Model, is_fitted
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

_CLOCK_SAMPLES, _EVENT_SAMPLES = 4096, 512
_RIDGE = 20.0  # in events, scaled by the counts' dispersion
_CONSTANT_RIDGE = 0.1
_STEPS = 20


class CountModel(NamedTuple):
    weights: Array  # [horizon, type]: the constant, then by scale all events' level, then the type's own
    limits: Array  # [horizon, type]: the largest log count that the window supports
    state_shifts: Array  # [horizon, type, state]: of the log count; a later state has none


def no_count_model() -> CountModel:
    return CountModel(np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0, 0)))


@kernel
def _sample_levels(basis: Basis, stretch: Stretch, after_rows: Array, ages: Array, levels: Array) -> None:
    rows, index = stretch.rows, stretch.first
    for sample in range(len(ages)):
        while index < after_rows[sample]:
            advance(basis, stretch.influence, rows, index)
            index += 1
        fill_levels(basis, stretch.influence, rows, index, ages[sample], levels[sample])


def _poisson_regression(predictors: Array, counts: Array, weights: Array, guess: float) -> Array:
    """Newton's method with a ridge. The constant comes first, and without data it is log `guess`."""
    centre = matvec(predictors.T, weights) / max(weights.sum(), 1e-300)
    design = np.column_stack([np.ones(len(counts)), predictors - centre])
    columns = np.ascontiguousarray(design.T)
    mean = (dot(weights, counts) + _CONSTANT_RIDGE * guess) / (weights.sum() + _CONSTANT_RIDGE)
    dispersion = max(1.0, dot(weights, (counts - mean) ** 2) / (weights.sum() + 1) / mean)
    ridge = np.append(_CONSTANT_RIDGE, np.full(len(centre), _RIDGE * dispersion))
    start = np.append(np.log(mean), np.zeros(len(centre)))
    fitted, logs = start.copy(), np.full(len(counts), start[0])
    for _ in range(_STEPS):
        expected = weights * np.exp(logs)
        slope = matvec(columns, weights * counts - expected) - ridge * (fitted - start)
        root, _ = shrunk_root(1 / ridge, matmul(columns * expected, design))
        step = matvec(root, matvec(root.T, slope))
        moves = matvec(design, step)
        largest = np.abs(moves).max(initial=0.0)
        length = 1 / max(1.0, largest / 2)
        fitted, logs = fitted + length * step, logs + length * moves
        if largest < 0.1:
            break
    fitted[0] -= dot(centre, fitted[1:])
    return fitted


def fit_counts(basis: Basis, stretch: Stretch, types: int, horizons_ns: Sequence[int]) -> CountModel:
    """Samples lie evenly in time, and some right after events, where most calls for a forecast come."""
    rows = stretch.rows[stretch.first :]
    clock = np.concatenate([[0], np.cumsum(exposures(rows))])  # time at risk, at each row
    bits = np.ascontiguousarray(rows["types"])
    arrivals = np.flatnonzero(bits)
    spacing = max(1, int(clock[-1]) // _CLOCK_SAMPLES)
    ticks = np.arange(spacing // 2, clock[-1], spacing)
    times = np.sort(np.concatenate([ticks, clock[arrivals[:: -(-len(arrivals) // _EVENT_SAMPLES)]]]))
    after_rows = np.searchsorted(clock, times, "right") - 1
    following = np.searchsorted(arrivals, after_rows, "right")
    kept = following < len(arrivals)
    times, after_rows, first_rows = times[kept], after_rows[kept], arrivals[following[kept]]

    levels: Array = np.empty((len(times), count_levels(basis)))
    own = stretch._replace(influence=stretch.influence.copy())
    basis = basis._replace(rhythms=basis.rhythms[:0])  # no level needs them
    _sample_levels(basis, own, after_rows + stretch.first, (times - clock[after_rows]) / SECOND, levels)
    levels = levels.reshape(len(times), -1, len(basis.decay_rates))
    shape, states = (len(horizons_ns), types), int(rows["state"].max()) + 1
    model = CountModel(
        np.zeros((*shape, 1 + 2 * levels.shape[2])), np.zeros(shape), np.zeros((*shape, states))
    )
    scales = np.arange(levels.shape[2])[::-2]  # neighbours say nearly the same
    slots = np.concatenate([[0], 1 + scales, 1 + levels.shape[2] + scales])
    totals = [np.cumsum((bits >> index) & 1, dtype=np.int64) for index in range(types)]
    for number, horizon in enumerate(horizons_ns):
        used = (clock[first_rows] <= times + horizon) & (times + horizon <= clock[-1])
        last_rows = np.searchsorted(clock, times[used] + horizon, "right") - 1
        # Overlapping samples repeat each other.
        weights = np.full(len(last_rows), min(1.0, spacing / horizon))
        chosen, in_state = levels[:, :, scales][used], np.eye(states)[rows["state"][after_rows[used]]]
        for index, total in enumerate(totals):
            counts = (total[last_rows] - total[first_rows[used]]).astype(float)
            predictors = np.hstack([chosen[:, 0], chosen[:, 1 + index], in_state])
            guess = (total[-1] + 0.5) * horizon / int(clock[-1])
            fitted = _poisson_regression(predictors, counts, weights, guess)
            model.weights[number, index, slots], model.state_shifts[number, index] = np.split(
                fitted, [len(slots)]
            )
            model.limits[number, index] = fitted[0] + matvec(predictors, fitted[1:]).max(initial=0.0)
    return model


@inner
def write_counts(
    model: Model, counts: CountModel, levels: Array, state: int, horizon: int, ahead: Any, by_type: Array
) -> None:
    """Expected count = P(first event) + P(any event) x the mean number of later events."""
    weights, scales = counts.weights, len(model.basis.decay_rates)
    for i in range(min(len(by_type), weights.shape[1])):
        if is_fitted(model, i):
            predictor = weights[horizon, i, 0]
            for scale in range(scales):
                predictor += weights[horizon, i, 1 + scale] * levels[scale]
                predictor += weights[horizon, i, 1 + scales + scale] * levels[(1 + i) * scales + scale]
            if state < counts.state_shifts.shape[2]:
                predictor += counts.state_shifts[horizon, i, state]
            later = math.exp(min(predictor, counts.limits[horizon, i]))
            by_type[i]["expected"] = by_type[i]["p_first"] + ahead["p_any"] * later
