"""The user's marks and covariates. Each becomes a score, so that its unit does not matter.

A mark's score is the logit of its rank among the window's marks. So exp(score) follows a large magnitude
as ETAS has it, and a size as a power. A covariate's score is its standard score.
Both are linear between knots and logarithmic beyond, so no outlier can saturate the rate. NaN scores 0.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.vectors import LANES, splat, store
from fsh_stream.model.features.basis import INPUT, KNOTS, Basis
from fsh_stream.typing import Array

_LINEAR_DEVIATIONS = 3.0
_MARKS_BEYOND = 5  # the last knot
_MOST_BEYOND = 5.0  # of the score


def _mark_scores(values: Array) -> tuple[Array, Array]:
    values = np.sort(values)
    highest = math.log(max(len(values) / _MARKS_BEYOND, 2))
    knots = values[(len(values) / (1 + np.exp(-np.linspace(-min(highest, 4), highest, KNOTS)))).astype(int)]
    ranks = (np.searchsorted(values, knots, "left") + np.searchsorted(values, knots, "right")) / 2
    return knots, np.log(ranks / (len(values) - ranks))


def _covariate_scores(values: Array) -> tuple[Array, Array]:
    scores = np.linspace(-_LINEAR_DEVIATIONS, _LINEAR_DEVIATIONS, KNOTS) * (np.ptp(values) > 0)
    return values.mean() + values.std() * scores, scores


def add(basis: Basis, marks: Sequence[str], covariates: Sequence[str], rows: Array) -> Basis:
    """A feature for each: the last event's mark, or the covariate in force. `rows` set the scores."""
    inputs = np.zeros(len(marks) + len(covariates), INPUT)
    for index, (own, label) in enumerate(zip(inputs, (*marks, *covariates), strict=True)):
        own["name"], own["is_mark"], own["feature"] = label, index < len(marks), basis.size + index
        values = rows["inputs"][rows["types"] != 0, index].astype(float)
        if len(values := values[np.isfinite(values)]):
            own["knots"], own["scores"] = (_mark_scores if own["is_mark"] else _covariate_scores)(values)
    return basis._replace(size=basis.size + len(inputs), inputs=inputs)


def name(basis: Basis, types: Sequence[str], names: list[str]) -> None:
    for own in basis.inputs:
        names[own["feature"]] = f"{'last mark' if own['is_mark'] else 'covariate'}({own['name']})"


@inner
def score(own: Any, value: float) -> float:
    knots, scores = own["knots"], own["scores"]
    if math.isnan(value) or knots[0] == knots[KNOTS - 1]:
        return 0.0
    for knot in range(1, KNOTS):
        if knots[knot - 1] <= value < knots[knot]:
            share = (value - knots[knot - 1]) / (knots[knot] - knots[knot - 1])
            return scores[knot - 1] + share * (scores[knot] - scores[knot - 1])
    end = 0 if value < knots[0] else KNOTS - 1
    beyond = (value - knots[end]) * (scores[KNOTS - 1] - scores[0]) / (knots[KNOTS - 1] - knots[0])
    return scores[end] + math.copysign(min(math.log1p(abs(beyond)), _MOST_BEYOND), beyond)


@inner
def fill(basis: Basis, row: Any, tile: Array) -> None:
    for index in range(len(basis.inputs)):
        own = basis.inputs[index]
        store(tile, own["feature"] * LANES, splat(score(own, float(row["inputs"][index]))))
