"""The features at every event and quadrature node of a stretch, laid out for the fitting kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsh_stream.compiled import inner, kernel
from fsh_stream.events import MAX_STATES, Array
from fsh_stream.features.basis import Basis, new_tile
from fsh_stream.features.evaluate import carry, fill_tile, seconds_between
from fsh_stream.history import Stretch
from fsh_stream.quadrature import Rule, count_panels, panel, sparse_order, sparse_panel
from fsh_stream.simd import LANES, load, splat, store

# Points to a block: an odd number of cache lines, so that features do not compete for one cache set.
BLOCK = 240
_GOLDEN = 0.6180339887498949


class Design(NamedTuple):
    """Points in blocks of one state. A point with no weight and no event is padding."""

    features: Array  # [block, feature, point], float32
    weights: Array  # [block, point]: seconds that a quadrature node stands for
    types: Array  # [block, point]: bit i is an event of type i
    states: Array  # [block]

    def events(self, type_index: int) -> Array:
        """[block, point]: 1 at each event of the type."""
        return ((self.types >> type_index) & 1).astype(np.float64)


@inner
def _reserve(open_blocks: Array, state: int, points: int) -> tuple[int, int]:
    """The block and place for a vector of which `points` lanes are kept.

    `open_blocks[state]` is the block being filled and its length; the last row counts the blocks.
    """
    if open_blocks[state, 1] + LANES > BLOCK:
        open_blocks[state, 0], open_blocks[state, 1] = open_blocks[MAX_STATES, 0], 0
        open_blocks[MAX_STATES, 0] += 1
    open_blocks[state, 1] += points
    return open_blocks[state, 0], open_blocks[state, 1] - points


@kernel
def _walk(
    basis: Basis, rule: Rule, sparse: bool, stretch: Stretch, tile: Array, open_blocks: Array, design: Design
) -> None:
    """Place every point. With an empty design, only count the blocks."""
    rows, influence, counting = stretch.rows, stretch.influence, len(design.states) == 0
    for index in range(stretch.first, len(rows) - 1):
        gap = seconds_between(rows[index]["ts"], rows[index + 1]["ts"])
        even, panels = (0, 0) if sparse else count_panels(rule, 0.0, gap)
        for number in range(panels + 1 if rows[index + 1]["at_risk"] else 0):
            # The last vector ends with the gap's end, where the next row's events are.
            nodes = LANES if number < panels else sparse_order(rule, gap) if sparse else 0
            block, place = _reserve(open_blocks, rows[index]["state"], min(nodes + 1, LANES))
            if counting:
                continue
            if number < panels:
                ages, weights = panel(rule, 0.0, gap, even, panels, number)
            else:
                ages, weights = splat(gap), splat(0.0)
                if sparse:
                    ages, weights = sparse_panel(rule, gap, nodes, (index - stretch.first) * _GOLDEN % 1.0)
                design.types[block, place + nodes] = rows[index + 1]["types"]
            fill_tile(basis, influence, rows, index, ages, tile)
            for feature in range(basis.size):
                store(
                    design.features,
                    (block * basis.size + feature) * BLOCK + place,
                    load(tile, feature * LANES),
                )
            store(design.weights, block * BLOCK + place, weights)
            design.states[block] = rows[index]["state"]
        if not counting:
            carry(basis, influence, rows, index, gap)


def _blank(blocks: int, size: int) -> Design:
    return Design(
        np.zeros((blocks, size, BLOCK), np.float32),
        np.zeros((blocks, BLOCK)),
        np.zeros((blocks, BLOCK), np.uint32),
        np.zeros(blocks, np.int64),
    )


def build_design(basis: Basis, rule: Rule, stretches: Sequence[Stretch], sparse: bool = False) -> Design:
    """One design for independent stretches. `sparse` takes one vector of nodes a gap, in place of panels."""

    def walk(design: Design) -> int:
        open_blocks = np.tile([0, BLOCK], (MAX_STATES + 1, 1))
        for stretch in stretches:
            own = stretch._replace(influence=stretch.influence.copy())
            _walk(basis, rule, sparse, own, new_tile(basis), open_blocks, design)
        return int(open_blocks[MAX_STATES, 0])

    design = _blank(walk(_blank(0, basis.size)), basis.size)
    walk(design)
    return design
