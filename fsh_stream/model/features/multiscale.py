"""The default features. docs/model.md describes each group."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fsh_stream.model import history as h
from fsh_stream.model.features.basis import GAPS_NEAR, GAPS_PAST, NONE, Basis, featureless_basis
from fsh_stream.typing import Array

_SLOW_SCALES = 4  # too slow to tell one age from another
_ALL, _TRADES = 0, 1  # sources

# A partition of a book's changes into kinds: (mark bits, the value that they have) for each.
Kinds = list[tuple[int, int]]
_SIDES, _ACTIONS = (h.ON_BID, h.ON_ASK), (h.ADDED, h.CANCELLED, h.TRADED)
_ARRIVED = (h.ARRIVAL, h.ARRIVAL)
_BY_ACTION: Kinds = [(action, action) for action in _ACTIONS]
_BY_SIDE_AND_TRADE: Kinds = [(side | h.TRADED, side | traded) for side in _SIDES for traded in (0, h.TRADED)]
_BY_KIND: Kinds = [
    (side | action | h.MOVED, side | action | moved)
    for side, action, moved in product(_SIDES, _ACTIONS, (0, h.MOVED))
]


class _Rhythm(NamedTuple):
    measure: int
    memory: int  # in gaps
    kinds: Kinds  # the gaps after each are kept apart
    # Most of a rhythm tells only of the next milliseconds. One weight for all ages would misjudge a lull.
    at_any_age: bool
    when_young: bool


_RHYTHMS = (
    _Rhythm(GAPS_NEAR, 2, [_ARRIVED], True, False),
    _Rhythm(GAPS_NEAR, 16, [_ARRIVED], False, True),
    _Rhythm(GAPS_NEAR, 4, _BY_ACTION, False, True),
    _Rhythm(GAPS_NEAR, 2, _BY_KIND, True, False),
    _Rhythm(GAPS_NEAR, 16, _BY_KIND, False, True),
    _Rhythm(GAPS_NEAR, 256, _BY_KIND, True, True),
    _Rhythm(GAPS_PAST, 16, _BY_KIND, False, True),
    _Rhythm(GAPS_PAST, 256, _BY_KIND, True, True),
)


def _with_power_laws(basis: Basis, strides: dict[int, int]) -> Basis:
    """For each of these sources, a feature at every so many scales, counted from the slowest."""
    size, slots = basis.size, basis.power_slots.copy()
    for source, stride in strides.items():
        cutoffs = slots[source, ::-stride]
        cutoffs[::-1] = size + np.arange(len(cutoffs))
        size += len(cutoffs)
    return basis._replace(size=size, power_slots=slots)


def _type_strides(basis: Basis, stride: int) -> dict[int, int]:
    """A lone type's source is all events over again."""
    own = range(basis.type_sources, len(basis.sources))
    return dict.fromkeys(own if len(own) > 1 else (), stride)


def _with_product(
    basis: Basis,
    scale: int,
    kind: tuple[int, int] = _ARRIVED,
    gauge: int = NONE,
    other: int = 0,
    replace: bool = False,
) -> Basis:
    """exp(-age / scale) after that kind of row, times any gauge and any other feature, or in its place."""
    row = (other if replace else basis.size, *kind, scale, gauge, other)
    return basis._replace(size=basis.size + (not replace), products=np.vstack([basis.products, row]))


def _with_rhythms(basis: Basis, young: int) -> Basis:
    buffers, count = np.full((len(_RHYTHMS), h.MARKS), NONE, np.int16), 0
    for own, rhythm in zip(buffers, _RHYTHMS, strict=True):
        for mask, value in rhythm.kinds:
            own[(np.arange(h.MARKS) & mask == value) & (own == NONE)] = count
            count += 1
    table = np.array([(basis.size + n, rhythm.measure, rhythm.memory) for n, rhythm in enumerate(_RHYTHMS)])
    basis = basis._replace(
        size=basis.size + len(table), rhythms=table, rhythm_buffers=buffers, source_buffers=count
    )
    for feature, rhythm in zip(table[:, 0], _RHYTHMS, strict=True):
        if rhythm.when_young:
            basis = _with_product(basis, young, other=feature, replace=not rhythm.at_any_age)
    return basis


def multiscale_basis(decay_rates: Array, types: int) -> Basis:
    """For any stream. With many types each gets fewer features, since a fit costs their square."""
    basis = featureless_basis(decay_rates, types)
    basis = _with_power_laws(
        basis, _type_strides(basis, 2 if types <= 3 else 4 if types <= 8 else 8) | {_ALL: 2}
    )
    for scale in range(max(1, len(decay_rates) - _SLOW_SCALES)):
        basis = _with_product(basis, scale)
    return basis


def book_basis(decay_rates: Array, types: int) -> Basis:
    """Fewer power laws, and features of the kinds, sizes and rhythm of a book's changes."""

    def near(seconds: float, among: Array | None = None) -> int:
        distances = np.abs(np.log(decay_rates * seconds))
        return int(np.argmin(distances if among is None else np.where(among == NONE, np.inf, distances)))

    basis = featureless_basis(decay_rates, types, [(0, h.TRADED, h.TRADED)])
    basis = _with_power_laws(basis, _type_strides(basis, 8 if types <= 3 else 16) | {_ALL: 4, _TRADES: 9})
    for scale in range(near(3e-6), max(1, len(decay_rates) - _SLOW_SCALES)):
        basis = _with_product(basis, scale)
    basis = _with_rhythms(basis, young=near(0.03))
    for kind in _BY_SIDE_AND_TRADE:
        basis = _with_product(basis, near(0.01), kind)
    for gauge in range(h.GAUGES):
        basis = _with_product(basis, near(0.003), gauge=gauge)
    # How busy it has been matters less, the longer the lull.
    for source, cutoff, age in ((_ALL, 0.01, 0.03), (_ALL, 1.0, 1.0), (_TRADES, 100.0, 3.0)):
        slots = basis.power_slots[source]
        basis = _with_product(basis, near(age), other=slots[near(cutoff, slots)])
    return basis
