"""From the options to a basis, and from a basis to its prior and quadrature rule."""

import numpy as np

from fsh_stream.config import Config
from fsh_stream.inference.prior import Prior
from fsh_stream.model.features.basis import NONE, Basis
from fsh_stream.model.features.beta import beta_basis, panel_width
from fsh_stream.model.features.multiscale import book_basis, multiscale_basis
from fsh_stream.model.quadrature import Rule
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

_BOOK_LARGE_SHARE, _BOOK_LEVEL_VARIANCE = 1e-3, 0.15


def choose_basis(config: Config, decay_rates: Array, types: int, is_book: bool) -> Basis:
    if config.basis is not None:
        return beta_basis(config.basis, config.unit_ns / SECOND, decay_rates, types)
    return (book_basis if is_book and config.book_features else multiscale_basis)(decay_rates, types)


def choose_prior(config: Config, basis: Basis, is_book: bool) -> Prior:
    if config.prior == "independent":
        return Prior.independent(basis.size, config.prior_variance)
    prior = Prior.pooled(basis.size, config.prior_variance)
    if is_book and not len(basis.shapes):
        # A book's states differ in their level. Own weights on the large features mostly learn noise.
        large = np.concatenate([basis.power_slots[basis.power_slots != NONE], basis.rhythms[:, 0]])
        prior.deviation[np.append(large, basis.products[basis.products[:, 5] > 0, 0])] *= _BOOK_LARGE_SHARE
        prior.deviation[0] = _BOOK_LEVEL_VARIANCE
    return prior


def accurate_rule(basis: Basis) -> Rule:
    if len(basis.shapes):
        return Rule(basis.support, panel_width(basis), basis.support, 3.5)
    return Rule(0.0, 1.0, 1 / float(basis.decay_rates[0]), 3.5)
