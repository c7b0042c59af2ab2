"""How busy the recent past was at each time scale: the predictors of the count forecasts."""

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.vectors import LANES, fma, load_some, log, store_some
from fsh_stream.model.features.basis import Basis
from fsh_stream.model.features.kernels import decay_of
from fsh_stream.model.features.power_laws import count_arrivals
from fsh_stream.typing import Array


def count_levels(basis: Basis) -> int:
    return (1 + len(basis.sources) - basis.type_sources) * len(basis.decay_rates)


@inner
def fill_levels(basis: Basis, influence: Array, rows: Array, index: int, age: float, levels: Array) -> None:
    """log(1 + E) at `age` seconds after `rows[index]`, flat: by scale for all events, then for each type."""
    scales = len(basis.decay_rates)
    for first in range(0, scales, LANES):
        decays = decay_of(load_some(basis.decay_rates, first, scales - first) * age)
        for group in range(1 + len(basis.sources) - basis.type_sources):
            source = basis.type_sources + group - 1 if group else 0
            held = load_some(influence, (basis.source_buffers + source) * scales + first, scales - first)
            level = log(fma(held + count_arrivals(basis.sources[source], rows[index]), decays, 1.0))
            store_some(levels, group * scales + first, scales - first, level)
