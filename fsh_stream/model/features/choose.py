"""From the options to a basis, and from a basis to its prior and quadrature rule."""

from fsh_stream.config import Config
from fsh_stream.model.features import beta
from fsh_stream.model.features.basis import Basis, featureless_basis
from fsh_stream.model.features.families import FAMILIES
from fsh_stream.model.features.multiscale import book_basis, multiscale_basis
from fsh_stream.model.prior import Prior
from fsh_stream.model.quadrature import Rule
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

_BOOK_LEVEL_VARIANCE = 0.15  # a book's states differ in their level


def choose_basis(config: Config, decay_rates: Array, types: int, is_book: bool) -> Basis:
    if config.basis is not None:
        return beta.add(
            featureless_basis(decay_rates, types),
            config.basis.shapes,
            config.basis.support,
            config.unit_ns / SECOND,
        )
    return (book_basis if is_book and config.book_features else multiscale_basis)(decay_rates, types)


def choose_prior(config: Config, basis: Basis, is_book: bool) -> Prior:
    if config.prior == "independent":
        return Prior.independent(basis.size, config.prior_variance)
    prior = Prior.pooled(basis.size, config.prior_variance)
    for family in FAMILIES:
        family.adjust_prior(basis, prior, is_book)
    if is_book and not len(basis.shapes):
        prior.deviation[0] = _BOOK_LEVEL_VARIANCE
    return prior


def accurate_rule(basis: Basis) -> Rule:
    if len(basis.shapes):
        return Rule(basis.support, beta.panel_width(basis), basis.support, 3.5)
    return Rule(0.0, 1.0, 1 / float(basis.decay_rates[0]), 3.5)
