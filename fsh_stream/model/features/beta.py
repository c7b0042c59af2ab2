"""The paper's features: Beta densities summed over the recent events of each type."""

import math

import numpy as np

from fsh_stream.config import BetaBasis
from fsh_stream.model.features.basis import Basis, featureless_basis
from fsh_stream.typing import Array

_SMOOTH_POWER = 2.0  # a shape that sets in as x^2 or flatter does not trouble Gauss nodes
_PANELS_OVER_JUMPS = 100
_LOG_NEGLIGIBLE = math.log(1e-6)


def beta_basis(options: BetaBasis, unit_seconds: float, decay_rates: Array, types: int) -> Basis:
    """The densities are per time unit, as the paper has them."""
    shapes = [
        (
            a - 1,
            b - 1,
            shift * unit_seconds,
            math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) - math.log(options.support),
        )
        for a, b, shift in options.shapes
    ]
    return featureless_basis(decay_rates, types)._replace(
        size=1 + types * len(shapes), shapes=np.array(shapes), support=options.support * unit_seconds
    )


def rough_lags(basis: Basis) -> Array:
    """The lags in seconds at which a shape jumps or has a kink."""
    (rising, falling, shifts, log_factors), support = basis.shapes.T, basis.support
    lags = np.concatenate([shifts[rising < _SMOOTH_POWER], shifts[falling < _SMOOTH_POWER] + support])
    lags = lags[(lags > 0) & (lags <= support)]
    cut = (shifts > 0) & (shifts < support)  # the support ends before the shape does
    x = 1 - shifts[cut] / support
    heights = rising[cut] * np.log(x) + falling[cut] * np.log1p(-x) + log_factors[cut]
    return np.unique(np.append(lags, support) if (heights > _LOG_NEGLIGIBLE).any() else lags)


def smooth_width(basis: Basis) -> float:
    """Seconds that eight nodes serve between rough lags: two standard deviations of the narrowest shape."""
    a, b = basis.shapes[:, 0] + 1, basis.shapes[:, 1] + 1
    return 2 * basis.support * float(np.sqrt(a * b / (a + b + 1) / (a + b) ** 2).min())


def panel_width(basis: Basis) -> float:
    """For panels that ignore the rough lags: the error from a jump grows with a panel's width."""
    widest = basis.support / _PANELS_OVER_JUMPS if len(rough_lags(basis)) else basis.support
    return min(smooth_width(basis), widest)
