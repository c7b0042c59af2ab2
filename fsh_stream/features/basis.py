"""The tables that define a set of features, in the form that kernels read."""

from typing import NamedTuple

import numpy as np

from fsh_stream.events import Array

NONE = -1


class Basis(NamedTuple):
    """Feature 0 is the constant. The tables of the family that is not in use are empty."""

    size: int
    # Multiscale
    decay_rates: Array  # [scale], per second, fastest first
    sources: Array  # [source]: type bits, mark bits, the value that those marks must have
    power_slots: Array  # [source, scale]: the feature whose power law is cut off there, or NONE
    products: Array  # [n]: feature, mark bits, their value, gauge or NONE, scale of the age or NONE
    # Beta
    shapes: Array  # [shape]: a - 1, b - 1, shift in seconds, log of the normalising factor
    support: float  # seconds


def new_influence(basis: Basis) -> Array:
    """The buffers of an empty past: E[source, scale], sums of exp(-lag / scale)."""
    return np.zeros(basis.power_slots.shape)


def new_tile(basis: Basis) -> Array:
    """Room for the features at eight ages, [feature, lane], and below them each scale's decay."""
    return np.zeros((basis.size + len(basis.decay_rates), 8))
