"""The default features: logs of power-law rates, and the age and kind of the last change."""

import json
import os

import numpy as np

from fsh_stream import history as h
from fsh_stream.events import Array
from fsh_stream.features.basis import NONE, Basis, featureless_basis

X = json.loads(os.environ.get("X", "{}"))

_SIDES = h.ON_BID | h.ON_ASK
_ACTIONS = h.ADDED | h.CANCELLED | h.TRADED
_SLOW_SCALES = 4  # too slow to tell one age from another


def _book_products(scales: int) -> list[tuple[int, int, int, int]]:
    def ages(*steps_from_slowest: int) -> list[int]:
        return sorted({max(0, scales - 1 - steps) for steps in steps_from_slowest})

    kinds = [
        (side | action | h.MOVED, side | action | moved)
        for side in (h.ON_BID, h.ON_ASK)
        for action in (h.ADDED, h.CANCELLED, h.TRADED)
        for moved in (0, h.MOVED)
    ]
    kinds += [(h.PRINTED | side, h.PRINTED | side) for side in (h.ON_BID, h.ON_ASK)]
    products = [
        (mask, value, NONE, age) for mask, value in kinds for age in ages(*X.get("ages", (13, 10, 7, 4)))
    ]
    for mask, value, gauge, steps in X.get("extra", [(1, 1, g, (11, 8, 5)) for g in range(3)]):
        products += [(mask, value, gauge, age) for age in (ages(*steps) if steps else [NONE])]
    return products


def multiscale_basis(decay_rates: Array, types: int, book_features: bool = False) -> Basis:
    scales = len(decay_rates)
    marked = (
        np.array([(0, m, v) for m, v in X.get("src", [(h.TRADED, h.TRADED), (h.PRINTED, h.PRINTED)])])
        if book_features
        else None
    )
    basis = featureless_basis(decay_rates, types, marked)
    # With many types, each gets fewer cut-offs: a fit costs the square of the number of features.
    type_stride = X.get("ts", 3 if book_features else 2) if types <= 3 else 4 if types <= 8 else 8
    strides = dict.fromkeys(range(basis.type_sources, len(basis.sources)) if types > 1 else (), type_stride)
    strides |= {0: X.get("as", 3 if book_features else 2)} | dict.fromkeys(
        range(1, basis.type_sources), X.get("ms", 4)
    )
    size = 1
    for source, stride in strides.items():
        cutoffs = basis.power_slots[source, ::-stride]
        cutoffs[::-1] = size + np.arange(len(cutoffs))
        size += len(cutoffs)
    products = [(h.ARRIVAL, h.ARRIVAL, NONE, scale) for scale in range(max(1, scales - _SLOW_SCALES))]
    if book_features:
        products += _book_products(scales)
    table = np.column_stack([size + np.arange(len(products)), products])
    return basis._replace(size=size + len(products), products=table)
