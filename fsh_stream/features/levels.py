"""How busy the recent past was at each time scale: the predictors of the count forecasts."""

import math

from fsh_stream.compiled import inner
from fsh_stream.events import Array
from fsh_stream.features.basis import Basis
from fsh_stream.features.evaluate import count_arrivals


def count_levels(basis: Basis) -> int:
    return (1 + len(basis.sources) - basis.type_sources) * len(basis.decay_rates)


@inner
def fill_levels(basis: Basis, influence: Array, rows: Array, index: int, age: float, levels: Array) -> None:
    """log(1 + E) at `age` seconds after `rows[index]`, flat: by scale for all events, then for each type."""
    scales = len(basis.decay_rates)
    for scale in range(scales):
        exponent = age * basis.decay_rates[scale]
        decay = math.exp(-exponent) if exponent < 40.0 else 0.0
        for group in range(1 + len(basis.sources) - basis.type_sources):
            source = basis.type_sources + group - 1 if group else 0
            height = (influence[source, scale] + count_arrivals(basis, source, rows, index)) * decay
            levels[group * scales + scale] = math.log(1.0 + height) if height > 0 else 0.0
