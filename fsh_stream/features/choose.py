"""From the options to a basis, and from a basis to its quadrature rule."""

from fsh_stream.config import Config
from fsh_stream.events import Array
from fsh_stream.features.basis import Basis
from fsh_stream.features.beta import beta_basis, panel_width
from fsh_stream.features.multiscale import book_basis, multiscale_basis
from fsh_stream.quadrature import Rule
from fsh_stream.units import SECOND


def choose_basis(config: Config, decay_rates: Array, types: int, is_book: bool) -> Basis:
    if config.basis is not None:
        return beta_basis(config.basis, config.unit_ns / SECOND, decay_rates, types)
    return (book_basis if is_book and config.book_features else multiscale_basis)(decay_rates, types)


def accurate_rule(basis: Basis) -> Rule:
    if len(basis.shapes):
        return Rule(basis.support, panel_width(basis), basis.support, 3.5)
    return Rule(0.0, 1.0, 1 / float(basis.decay_rates[0]), 3.5)
