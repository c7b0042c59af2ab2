"""Kernels that give the features at eight ages after a row, and carry the buffers to the next row."""

import math

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream._numba.vectors import (
    LANES,
    Vector,
    at_most,
    exp,
    fma,
    lane,
    load,
    load_some,
    log,
    maximum,
    minimum,
    splat,
    store,
    store_some,
)
from fsh_stream.model.features.basis import GAPS_NEAR, NONE, Basis
from fsh_stream.model.history import MARKS
from fsh_stream.typing import Array

_FORGOTTEN = 60.0  # time scales, after which nothing is left of an event


@inner
def seconds_between(earlier: int, later: int) -> float:
    return (later - earlier) / 1e9


@inner
def count_arrivals(basis: Basis, source: int, rows: Array, index: int) -> float:
    """How many events the row adds to a source."""
    if rows[index]["marks"] & basis.sources[source, 1] != basis.sources[source, 2]:
        return 0.0
    if basis.sources[source, 0] == 0:
        return 1.0
    bits, count = rows[index]["types"] & basis.sources[source, 0], 0.0
    while bits:
        bits &= bits - 1
        count += 1.0
    return count


@inner
def _bump(ratio: Vector, decay: Vector) -> Vector:
    """(x exp(1 - x))^4 for x = age / scale: 1 at the scale, and about a half midway to the next."""
    root = ratio * decay * math.e
    return (root * root) * (root * root)


@inner
def _multiscale(basis: Basis, influence: Array, rows: Array, index: int, ages: Vector, tile: Array) -> None:
    scales, slots = len(basis.decay_rates), basis.power_slots
    decays, bumps = basis.size * LANES, (basis.size + scales) * LANES
    for scale in range(scales):
        ratio = minimum(ages * basis.decay_rates[scale], _FORGOTTEN)
        decay = exp(0.0 - ratio)
        store(tile, decays + scale * LANES, decay)
        store(tile, bumps + scale * LANES, _bump(ratio, decay))
    slowest, row = 1.0 / basis.decay_rates[scales - 1], rows[index]
    for source in range(len(basis.sources)):
        arrivals, level = count_arrivals(basis, source, rows, index), splat(1.0)
        for scale in range(scales - 1, -1, -1):
            height = influence[basis.source_buffers + source, scale] + arrivals
            level = fma(
                load(tile, decays + scale * LANES), height * basis.decay_rates[scale] * slowest, level
            )
            if slots[source, scale] != NONE:
                store(tile, slots[source, scale] * LANES, log(level))
    for rhythm in range(len(basis.rhythms)):
        buffer, level = basis.rhythm_buffers[rhythm, row["marks"] % MARKS], splat(1.0)
        for scale in range(scales if buffer != NONE else 0):
            level = fma(load(tile, bumps + scale * LANES), influence[buffer, scale], level)
        store(tile, basis.rhythms[rhythm, 0] * LANES, log(level))
    products = basis.products
    for n in range(len(products)):
        height = 1.0 if row["marks"] & products[n, 1] == products[n, 2] else 0.0
        if products[n, 4] != NONE:
            height *= row["gauges"][products[n, 4]]
        shape = load(tile, decays + products[n, 3] * LANES) * load(tile, products[n, 5] * LANES)
        store(tile, products[n, 0] * LANES, shape * height)


@inner
def _beta(basis: Basis, rows: Array, index: int, ages: Vector, tile: Array) -> None:
    shapes, support = basis.shapes, basis.support
    for feature in range(1, basis.size):
        store(tile, feature * LANES, splat(0.0))
    for past in range(index, -1, -1):
        lags = ages + seconds_between(rows[past]["ts"], rows[index]["ts"])
        if lane(lags, 0) > support:
            break
        for shape in range(len(shapes)):
            x = (lags - shapes[shape, 2]) * (1.0 / support)
            if lane(x, 0) > 1.0 or lane(x, LANES - 1) < 0.0:
                continue
            exponent = fma(log(maximum(x, 1e-300)), shapes[shape, 0], shapes[shape, 3])
            exponent = fma(log(maximum(1.0 - x, 1e-300)), shapes[shape, 1], exponent)
            density = exp(exponent) * at_most(0.0, x) * at_most(x, 1.0) * at_most(lags, support)
            bits, slot = int(rows[past]["types"]), (1 + shape) * LANES
            while bits and slot < basis.size * LANES:
                if bits & 1:
                    store(tile, slot, load(tile, slot) + density)
                bits >>= 1
                slot += len(shapes) * LANES


@inner
def fill_tile(basis: Basis, influence: Array, rows: Array, index: int, ages: Vector, tile: Array) -> None:
    """The features at `ages` seconds after `rows[index]`. Ages must not fall from lane to lane.

    `influence` leaves that row out, since a message at the same instant may still change it.
    """
    store(tile, 0, splat(1.0))
    if len(basis.shapes):
        _beta(basis, rows, index, ages, tile)
    else:
        _multiscale(basis, influence, rows, index, ages, tile)


@inner
def decay_of(ratios: Vector) -> Vector:
    """exp(-ratio), and exactly 0 once nothing is left."""
    return exp(0.0 - minimum(ratios, _FORGOTTEN)) * (1.0 - at_most(_FORGOTTEN, ratios))


@inner
def carry(basis: Basis, influence: Array, rows: Array, index: int, gap: float) -> None:
    """Add `rows[index]` to the buffers, and let `gap` seconds pass."""
    scales, marks = len(basis.decay_rates), rows[index]["marks"] % MARKS
    for first in range(0, scales, LANES):
        ratios = load_some(basis.decay_rates, first, scales - first) * gap
        decays = decay_of(ratios)
        for source in range(len(basis.sources)):
            at = (basis.source_buffers + source) * scales + first
            held = load_some(influence, at, scales - first) + count_arrivals(basis, source, rows, index)
            store_some(influence, at, scales - first, held * decays)
        near = _bump(ratios, decays)
        for rhythm in range(len(basis.rhythms)):
            if basis.rhythm_buffers[rhythm, marks] != NONE:
                at = basis.rhythm_buffers[rhythm, marks] * scales + first
                added = near if basis.rhythms[rhythm, 1] == GAPS_NEAR else 1.0 - decays
                held = fma(
                    load_some(influence, at, scales - first), 1.0 - 1.0 / basis.rhythms[rhythm, 2], added
                )
                # The floor keeps a fading sum clear of subnormal numbers, which are slow.
                store_some(influence, at, scales - first, maximum(held, 1e-100))


@kernel
def carry_over(basis: Basis, influence: Array, rows: Array, start: int, stop: int) -> None:
    """Turn the buffers just before `rows[start]` into those just before `rows[stop]`."""
    for index in range(start, stop):
        carry(basis, influence, rows, index, seconds_between(rows[index]["ts"], rows[index + 1]["ts"]))
