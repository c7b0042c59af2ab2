"""The first event within a horizon, from the integral of the rates while nothing happens."""

import math
from typing import Any

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.vectors import LANES, exp, fma, lane, load, maximum, splat, total
from fsh_stream.model.intensity import Model, fill_rates
from fsh_stream.model.quadrature import PARTIAL_SUMS, count_panels, panel
from fsh_stream.typing import Array


@inner
def write_first_event(
    model: Model,
    influence: Array,
    rows: Array,
    last: int,
    leading: int,
    ages: tuple[float, float],
    ahead: Any,
    by_type: Array,
) -> None:
    """Between two ages: `p_any`, and by type the chance to be in the first instant and the rate's integral.

    Those two go to `p_first` and `expected`. Only the first `leading` types can come alone.
    """
    types, hazard = len(by_type), 0.0
    for i in range(types):
        by_type[i]["p_first"] = by_type[i]["expected"] = 0.0
    even, count = count_panels(model.rule, ages[0], ages[1])
    for number in range(count):
        nodes, weights = panel(model.rule, ages[0], ages[1], even, count, number)
        fill_rates(model, types, influence, rows, last, nodes)
        masses = before = splat(0.0)
        for i in range(leading):
            masses = fma(load(model.rates, i * LANES), weights, masses)
        for node in range(LANES):
            before = fma(load(PARTIAL_SUMS, node * LANES), lane(masses, node), before)
        survival = exp(0.0 - maximum(before, 0.0))
        # The panel's chance is exact from its integral. The nodes only share it out.
        chance = -math.expm1(-total(masses)) * math.exp(-hazard)
        scale = chance / max(total(masses * survival), 1e-300)
        hazard += total(masses)
        for i in range(types):
            own = load(model.rates, i * LANES) * weights
            by_type[i]["p_first"] += total(own * survival) * scale
            by_type[i]["expected"] += total(own)
    ahead["p_any"] = -math.expm1(-hazard)


@inner
def attribute_to_moves(leading: int, ahead: Any, by_type: Array) -> None:
    """A first instant with a move of the mid counts for that move alone, so that p_first sums to p_any."""
    moves = 0.0
    for i in range(leading, len(by_type)):
        moves += by_type[i]["p_first"]
    if moves > 0:
        share = moves / max(moves, ahead["p_any"])
        for i in range(len(by_type)):
            by_type[i]["p_first"] *= 1.0 - share if i < leading else share * ahead["p_any"] / moves
