"""The tables that define a set of features, in the form that kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsh_stream.model.history import MARKS
from fsh_stream.typing import Array

NONE = -1
ALL_TYPES = 2**32 - 1

# What a rhythm's buffer for a scale sums over the recent gaps. Each later gap fades it by 1 / memory.
GAPS_NEAR = 0  # how near the gap was to the scale
GAPS_PAST = 1  # 1 - exp(-gap / scale)


class Basis(NamedTuple):
    """Feature 0 is the constant. Beta features keep the sources' buffers too, for the count forecasts.

    The buffers, `influence[buffer, scale]`, are the rhythms' and then one for each source.
    Source 0 is all events. Each type's own source follows from `type_sources` on.
    """

    size: int
    decay_rates: Array  # [scale], per second, fastest first
    sources: Array  # [source]: type bits (0 for any row), mark bits, the value that those marks must have
    type_sources: int
    # Multiscale
    power_slots: Array  # [source, scale]: the feature whose power law is cut off there, or NONE
    rhythms: Array  # [rhythm]: feature, what it sums, memory in gaps
    rhythm_buffers: Array  # [rhythm, marks]: the buffer of the gaps after rows with those marks, or NONE
    source_buffers: int  # the first of them
    # [n]: feature, mark bits, their value, scale of the age, gauge or NONE, another feature (0 for none)
    products: Array
    # Beta
    shapes: Array  # [shape]: a - 1, b - 1, shift in seconds, log of the normalising factor
    support: float  # seconds


def type_sources(first: int, stop: int) -> Array:
    return np.array([(1 << index, 0, 0) for index in range(first, stop)], np.int64).reshape(-1, 3)


def featureless_basis(decay_rates: Array, types: int, marked_sources: Sequence[Sequence[int]] = ()) -> Basis:
    """Buffers, and no feature but the constant."""
    leading = np.array([(ALL_TYPES, 0, 0), *marked_sources], np.int64)
    sources = np.concatenate([leading, type_sources(0, types)])
    return Basis(
        size=1,
        decay_rates=decay_rates,
        sources=sources,
        type_sources=len(leading),
        power_slots=np.full((len(sources), len(decay_rates)), NONE),
        rhythms=np.zeros((0, 3), np.int64),
        rhythm_buffers=np.zeros((0, MARKS), np.int16),
        source_buffers=0,
        products=np.zeros((0, 6), np.int64),
        shapes=np.zeros((0, 4)),
        support=0.0,
    )


def tracking(basis: Basis, types: int) -> Basis:
    """The same features, with buffers for types that came after the basis was made."""
    added = type_sources(len(basis.sources) - basis.type_sources, types)
    slots = np.pad(basis.power_slots, ((0, len(added)), (0, 0)), constant_values=NONE)
    return basis._replace(sources=np.concatenate([basis.sources, added]), power_slots=slots)


def same_buffers(one: Basis, other: Basis) -> bool:
    """Whether the buffers of one serve the other, once those of later types are added."""
    common = min(len(one.sources), len(other.sources))
    return (
        np.array_equal(one.decay_rates, other.decay_rates)
        and np.array_equal(one.sources[:common], other.sources[:common])
        and np.array_equal(one.rhythms[:, 1:], other.rhythms[:, 1:])
        and np.array_equal(one.rhythm_buffers, other.rhythm_buffers)
    )


def same_features(one: Basis, other: Basis) -> bool:
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in Basis._fields)


def new_influence(basis: Basis) -> Array:
    """The buffers of an empty past."""
    return np.zeros((basis.source_buffers + len(basis.sources), len(basis.decay_rates)))


def padded_influence(influence: Array, basis: Basis) -> Array:
    """A copy, with empty buffers for the sources that `basis` adds."""
    padded = new_influence(basis)
    padded[: len(influence)] = influence[: len(padded)]
    return padded


def new_tile(basis: Basis) -> Array:
    """Room for the features at eight ages, [feature, lane], and below them each scale's decay and bump."""
    return np.zeros((basis.size + 2 * len(basis.decay_rates), 8))


def basis_to_arrays(basis: Basis) -> dict[str, Array]:
    return {f"basis.{name}": np.asarray(value) for name, value in basis._asdict().items()}


def basis_from_arrays(arrays: dict[str, Array]) -> Basis:
    values = (arrays[f"basis.{name}"] for name in Basis._fields)
    return Basis._make(value if value.ndim else value.item() for value in values)
