"""The default features. docs/model.md describes each group, and what it adds to the score."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fsh_stream import history as h
from fsh_stream.events import Array
from fsh_stream.features.basis import GAPS_NEAR, GAPS_PAST, NONE, Basis, featureless_basis

_SLOW_SCALES = 4  # too slow to tell one age from another

# A partition of a book's changes into kinds: (mark bits, the value that they have) for each.
Kinds = list[tuple[int, int]]
_SIDES = (h.ON_BID, h.ON_ASK)
_ACTIONS = [
    (action | h.MOVED, action | moved)
    for action in (h.ADDED, h.CANCELLED, h.TRADED)
    for moved in (0, h.MOVED)
]
_ACTIONS += [(h.PRINTED, h.PRINTED)]
_ARRIVED = (h.ARRIVAL, h.ARRIVAL)
_ANY: Kinds = [_ARRIVED]
_BY_ACTION: Kinds = [(action, action) for action in (h.ADDED, h.CANCELLED, h.TRADED, h.PRINTED)]
_BY_KIND: Kinds = [(side | mask, side | value) for side, (mask, value) in product(_SIDES, _ACTIONS)]
_BY_SIDE_AND_TRADE: Kinds = [(side | h.TRADED, side | traded) for side in _SIDES for traded in (0, h.TRADED)]

# One feature each: what the buffers sum, over about how many gaps, kept apart for which kinds.
_RHYTHMS = (
    (GAPS_NEAR, 2, _ANY),
    (GAPS_NEAR, 16, _ANY),
    (GAPS_NEAR, 4, _BY_ACTION),
    (GAPS_NEAR, 2, _BY_KIND),
    (GAPS_NEAR, 16, _BY_KIND),
    (GAPS_NEAR, 256, _BY_KIND),
    (GAPS_PAST, 16, _BY_KIND),
    (GAPS_PAST, 256, _BY_KIND),
)


def _with_power_laws(basis: Basis, strides: dict[int, int]) -> Basis:
    """For each of these sources, a feature at every so many scales, counted from the slowest."""
    size, slots = basis.size, basis.power_slots.copy()
    for source, stride in strides.items():
        cutoffs = slots[source, ::-stride]
        cutoffs[::-1] = size + np.arange(len(cutoffs))
        size += len(cutoffs)
    return basis._replace(size=size, power_slots=slots)


def _with_products(basis: Basis, products: list[tuple[int, ...]]) -> Basis:
    added = np.column_stack([basis.size + np.arange(len(products)), products])
    return basis._replace(size=basis.size + len(added), products=np.concatenate([basis.products, added]))


def _with_rhythms(basis: Basis, rhythms: Sequence[tuple[int, int, Kinds]]) -> Basis:
    buffers, count = np.full((len(rhythms), h.MARKS), NONE, np.int16), 0
    for own, (_, _, kinds) in zip(buffers, rhythms, strict=True):
        for mask, value in kinds:
            own[(np.arange(h.MARKS) & mask == value) & (own == NONE)] = count
            count += 1
    table = np.array([(basis.size + n, measure, memory) for n, (measure, memory, _) in enumerate(rhythms)])
    return basis._replace(
        size=basis.size + len(table), rhythms=table, rhythm_buffers=buffers, source_buffers=count
    )


def _with_common_features(basis: Basis, type_stride: int, all_stride: int) -> Basis:
    own = range(basis.type_sources, len(basis.sources))
    basis = _with_power_laws(basis, dict.fromkeys(own if len(own) > 1 else (), type_stride) | {0: all_stride})
    ages = range(max(1, len(basis.decay_rates) - _SLOW_SCALES))
    return _with_products(basis, [(*_ARRIVED, scale, NONE, 0) for scale in ages])


def multiscale_basis(decay_rates: Array, types: int) -> Basis:
    """For any stream. With many types each gets fewer features, since a fit costs their square."""
    type_stride = 2 if types <= 3 else 4 if types <= 8 else 8
    return _with_common_features(featureless_basis(decay_rates, types), type_stride, all_stride=2)


def book_basis(decay_rates: Array, types: int) -> Basis:
    """Fewer power laws, and features of the kinds, sizes and rhythm of a book's changes."""
    basis = featureless_basis(decay_rates, types, [(0, h.TRADED, h.TRADED)])
    basis = _with_common_features(basis, type_stride=8 if types <= 3 else 16, all_stride=4)
    basis = _with_rhythms(_with_power_laws(basis, {1: 9}), _RHYTHMS)
    middle = max(0, len(decay_rates) - 9)  # 10 ms
    products = [(*kind, middle, NONE, 0) for kind in _BY_SIDE_AND_TRADE]
    products += [(*_ARRIVED, max(0, middle - 1), gauge, 0) for gauge in range(h.GAUGES)]
    products += [
        (*_ARRIVED, min(middle + 2, len(decay_rates) - 1), NONE, feature) for feature in basis.rhythms[:, 0]
    ]
    return _with_products(basis, products)
