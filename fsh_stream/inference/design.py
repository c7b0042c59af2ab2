"""The features at every event and quadrature node of a stretch, laid out for the fitting kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream._numba.vectors import LANES, load, load_some, minimum, splat, store
from fsh_stream.inference.sparse import PHASE_STEP, PHASES, SparseNodes, no_sparse_nodes, sparse_nodes
from fsh_stream.messages.events import MAX_STATES
from fsh_stream.model.features.basis import Basis, new_tile
from fsh_stream.model.features.families import advance, fill_tile, seconds_between
from fsh_stream.model.history import Stretch
from fsh_stream.model.quadrature import Rule, count_panels, panel
from fsh_stream.typing import Array

# Points to a block: an odd number of cache lines, so that features do not compete for one cache set.
BLOCK = 240
_FLUSH = 2.0**19  # rounds to 1e-10, since float32 products that underflow are slow on some processors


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

    `open_blocks[state]` is the block that is being filled. The last entry holds the next free one.
    """
    own, free = open_blocks[state], open_blocks[MAX_STATES]
    if own["length"] + LANES > BLOCK:
        own["block"], own["length"] = free["block"], 0
        free["block"] += 1
    own["length"] += points
    return own["block"], own["length"] - points


@kernel
def _walk(
    basis: Basis,
    rule: Rule,
    sparse: SparseNodes,
    stretch: Stretch,
    tile: Array,
    open_blocks: Array,
    design: Design,
) -> None:
    """Place every point: on panels, or on any sparse nodes. With an empty design, only count the blocks."""
    rows, influence, counting = stretch.rows, stretch.influence, len(design.states) == 0
    for index in range(stretch.first, len(rows) - 1):
        gap = seconds_between(rows[index]["ts"], rows[index + 1]["ts"])
        phase, nodes, even = (index - stretch.first) * PHASE_STEP % PHASES, 0, 0
        if not len(sparse.ages):
            even, panels = count_panels(rule, 0.0, gap)
            nodes = panels * LANES
        while len(sparse.ages) and nodes < sparse.ages.shape[1] - 1 and sparse.ages[phase, nodes] < gap:
            nodes += 1
        # After the nodes comes the gap's end, where the next row's events are.
        for done in range(0, nodes + 1 if rows[index + 1]["at_risk"] else 0, LANES):
            block, place = _reserve(open_blocks, rows[index]["state"], min(nodes + 1 - done, LANES))
            if counting:
                continue
            ages, weights = splat(gap), splat(0.0)
            if len(sparse.ages):
                at = phase * sparse.ages.shape[1] + done
                ages = minimum(load(sparse.ages, at), gap)
                weights = load_some(sparse.weights, at, nodes - done)
            elif done < nodes:
                ages, weights = panel(rule, 0.0, gap, even, nodes // LANES, done // LANES)
            if nodes - done < LANES:
                design.types[block, place + nodes - done] = rows[index + 1]["types"]
            fill_tile(basis, influence, rows, index, ages, tile)
            at = block * basis.size * BLOCK + place
            for feature in range(basis.size):
                store(design.features, at + feature * BLOCK, load(tile, feature * LANES) + _FLUSH - _FLUSH)
            store(design.weights, block * BLOCK + place, weights)
            design.states[block] = rows[index]["state"]
        if not counting:
            advance(basis, influence, rows, index)


def blank_design(blocks: int, size: int) -> Design:
    return Design(
        np.zeros((blocks, size, BLOCK), np.float32),
        np.zeros((blocks, BLOCK)),
        np.zeros((blocks, BLOCK), np.uint32),
        np.zeros(blocks, np.int64),
    )


def build_design(basis: Basis, rule: Rule, stretches: Sequence[Stretch], sparse: bool = False) -> Design:
    """One design for independent stretches. `sparse` takes a few nodes a gap, in place of panels."""
    nodes = [sparse_nodes(stretch, rule.knee) if sparse else no_sparse_nodes() for stretch in stretches]

    def walk(design: Design) -> int:
        open_blocks = np.array([(0, BLOCK)] * (MAX_STATES + 1), [("block", "<i8"), ("length", "<i8")])
        for stretch, own_nodes in zip(stretches, nodes, strict=True):
            own = stretch._replace(influence=stretch.influence.copy())
            _walk(basis, rule, own_nodes, own, new_tile(basis), open_blocks, design)
        return int(open_blocks[MAX_STATES]["block"])

    design = blank_design(walk(blank_design(0, basis.size)), basis.size)
    walk(design)
    return design
