"""The baseline for prices: logistic regressions on the imbalance and on recent moves of the mid."""

import numpy as np
from scipy.special import expit

from fsh_stream.evaluation.decay import fill_decayed_sums
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

SCALES = np.geomspace(1e-3, 1e3, 7)  # seconds
MOST_SAMPLES = 60_000
_CONSTANT_RIDGE, _MOVE_RIDGE, _UP_RIDGE = 0.01, 20.0, 1.0


def recent_sums(times: Array, values: Array, at: Array, scales: Array = SCALES) -> Array:
    """[at, column, scale]: the sums of the values [time, column] up to each of `at`, decayed to then."""
    times = np.append(times[:1], times)
    sums = np.zeros((len(times), values.shape[1], len(scales)))
    fill_decayed_sums(np.exp(-np.diff(times)[:, None] / SECOND / scales), values.astype(float), sums)
    known = np.searchsorted(times, at, "right") - 1
    return sums[known] * np.exp(-(at - times[known])[:, None] / SECOND / scales)[:, None]


def _logistic(inputs: Array, hits: Array, ridge: Array) -> Array:
    """The weights, by Newton's method with short steps."""
    weights = np.zeros(len(ridge))
    for _ in range(50):
        chances = expit(inputs @ weights)
        curvature = inputs.T * (chances * (1 - chances)) @ inputs + np.diag(ridge)
        step = np.linalg.solve(curvature, inputs.T @ (hits - chances) - ridge * weights)
        weights += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-3:
            break
    return weights


def imbalance_chances(moves: Array, imbalance: Array, change: Array, past: Array, ahead: Array) -> Array:
    """[ahead, up and down], from the outcomes at `past`. `moves` holds each time's recent sums of moves."""
    past = past[-MOST_SAMPLES:]
    activity, later = (
        np.column_stack([np.log1p(moves[own]), np.abs(imbalance[own])]) for own in (past, ahead)
    )
    centre, spread = (activity.mean(axis=0), activity.std(axis=0) + 1e-3) if len(past) else (0.0, 1.0)
    activity, later = (np.insert((own - centre) / spread, 0, 1.0, axis=1) for own in (activity, later))
    ridge, moved = np.append(_CONSTANT_RIDGE, np.full(len(SCALES) + 1, _MOVE_RIDGE)), change[past] != 0
    move = expit(later @ _logistic(activity, moved, ridge))
    up_ridge = _UP_RIDGE * np.sum(imbalance[past] ** 2, keepdims=True) / max(len(past), 1) + 1e-3
    (slope,) = _logistic(imbalance[past][moved, None], change[past][moved] > 0, up_ridge)
    up = expit(slope * imbalance[ahead])
    return np.column_stack([move * up, move * (1 - up)])
