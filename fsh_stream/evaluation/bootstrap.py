"""Intervals for the mean of a series whose neighbours are alike, by the circular block bootstrap."""

import numpy as np

from fsh_stream.diagnostics import tails
from fsh_stream.typing import Array

LEVEL = 0.95
_MOST_BLOCKS, _FEWEST_BLOCKS = 40, 8
_SHORTEST_BLOCK = 10  # times the overlap
_RESAMPLES = 2000


def mean_with_interval(values: Array, seed: int, overlap: float = 1.0) -> dict[str, float | None] | None:
    """`overlap` is how many neighbours share one outcome. Too short a series gets no `low` and `high`."""
    count = len(values)
    if not count:
        return None
    mean = float(values.mean())
    blocks = min(_MOST_BLOCKS, int(count / (_SHORTEST_BLOCK * max(1.0, overlap))))
    if blocks < _FEWEST_BLOCKS:
        return {"mean": mean, "low": None, "high": None}
    length = count // blocks
    totals = np.cumsum(np.concatenate([[0.0], values, values[:length]]))
    starts = np.random.default_rng(seed).integers(count, size=(_RESAMPLES, blocks))
    low, high = np.quantile((totals[starts + length] - totals[starts]).mean(axis=1) / length, tails(LEVEL))
    return {"mean": mean, "low": float(low), "high": float(high)}
