"""The tables that define a set of features, in the form that kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsh_stream.events import Array

NONE = -1
ALL_TYPES = 2**32 - 1

# What a source's buffer for a scale sums, over the source's rows:
LAGS = 0  # exp(-lag / scale)
GAPS_NEAR = 1  # how near the gap after the row was to the scale; each later row fades it by 1 / memory
GAPS_PAST = 2  # 1 - exp(-gap / scale), fading likewise
MEASURE, MEMORY = 3, 4  # columns of `sources`


class Basis(NamedTuple):
    """Feature 0 is the constant. Beta features keep the buffers too, for the count forecasts.

    Source 0 is all events. Each type's own source follows from `type_sources` on.
    A source of gaps has one feature, in its first slot. Such features rise from source to source.
    """

    size: int
    decay_rates: Array  # [scale], per second, fastest first
    sources: Array  # [source]: type bits (0 for any row), mark bits, their value, measure, memory
    type_sources: int
    # Multiscale
    power_slots: Array  # [source, scale]: the feature whose power law is cut off there, or NONE
    products: Array  # [n]: feature, mark bits, their value, gauge or NONE, scale of the age
    # Beta
    shapes: Array  # [shape]: a - 1, b - 1, shift in seconds, log of the normalising factor
    support: float  # seconds


def type_sources(first: int, stop: int) -> Array:
    return np.array([(1 << index, 0, 0, LAGS, 0) for index in range(first, stop)], np.int64).reshape(-1, 5)


def featureless_basis(decay_rates: Array, types: int, marked_sources: Sequence[Sequence[int]] = ()) -> Basis:
    """Buffers, and no feature but the constant."""
    leading = np.array([(ALL_TYPES, 0, 0, LAGS, 0), *marked_sources], np.int64)
    sources = np.concatenate([leading, type_sources(0, types)])
    slots = np.full((len(sources), len(decay_rates)), NONE)
    return Basis(1, decay_rates, sources, len(leading), slots, np.zeros((0, 5), int), np.zeros((0, 4)), 0.0)


def tracking(basis: Basis, types: int) -> Basis:
    """The same features, with buffers for types that came after the basis was made."""
    added = type_sources(len(basis.sources) - basis.type_sources, types)
    slots = np.pad(basis.power_slots, ((0, len(added)), (0, 0)), constant_values=NONE)
    return basis._replace(sources=np.concatenate([basis.sources, added]), power_slots=slots)


def same_buffers(one: Basis, other: Basis) -> bool:
    """Whether the buffers of one serve the other, once those of later types are added."""
    common = min(len(one.sources), len(other.sources))
    return np.array_equal(one.decay_rates, other.decay_rates) and np.array_equal(
        one.sources[:common], other.sources[:common]
    )


def same_features(one: Basis, other: Basis) -> bool:
    return all(np.array_equal(ours, theirs) for ours, theirs in zip(one, other, strict=True))


def new_influence(basis: Basis) -> Array:
    """The buffers of an empty past: E[source, scale]."""
    return np.zeros(basis.power_slots.shape)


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
