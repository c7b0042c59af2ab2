"""Kernels that give the features at eight ages after a row, and carry the buffers to the next row."""

import math

from fsh_stream.compiled import inner, kernel
from fsh_stream.events import Array
from fsh_stream.features.basis import NONE, Basis
from fsh_stream.simd import LANES, Vector, at_most, exp, fma, lane, load, log, maximum, splat, store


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
def _multiscale(basis: Basis, influence: Array, rows: Array, index: int, ages: Vector, tile: Array) -> None:
    scales = len(basis.decay_rates)
    decays = basis.size * LANES
    for scale in range(scales):
        store(tile, decays + scale * LANES, exp(ages * -basis.decay_rates[scale]))
    for source in range(len(basis.sources)):
        arrivals = count_arrivals(basis, source, rows, index)
        slowest = 1.0 / basis.decay_rates[scales - 1]
        power_law = splat(1.0)
        for scale in range(scales - 1, -1, -1):
            height = (influence[source, scale] + arrivals) * basis.decay_rates[scale] * slowest
            power_law = fma(load(tile, decays + scale * LANES), height, power_law)
            if basis.power_slots[source, scale] != NONE:
                store(tile, basis.power_slots[source, scale] * LANES, log(power_law))
    row, products = rows[index], basis.products
    for n in range(len(products)):
        height = 1.0 if row["marks"] & products[n, 1] == products[n, 2] else 0.0
        if products[n, 3] != NONE:
            height *= row["gauges"][products[n, 3]]
        shape = splat(1.0) if products[n, 4] == NONE else load(tile, decays + products[n, 4] * LANES)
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
def carry(basis: Basis, influence: Array, rows: Array, index: int, gap: float) -> None:
    """Add `rows[index]` to the buffers, and let `gap` seconds pass."""
    for source in range(len(basis.sources)):
        arrivals = count_arrivals(basis, source, rows, index)
        for scale in range(len(basis.decay_rates)):
            influence[source, scale] += arrivals
    for scale in range(len(basis.decay_rates)):
        exponent = gap * basis.decay_rates[scale]
        decay = math.exp(-exponent) if exponent < 300.0 else 0.0
        for source in range(len(basis.sources)):
            influence[source, scale] *= decay


@kernel
def carry_over(basis: Basis, influence: Array, rows: Array, start: int, stop: int) -> None:
    """Turn the buffers just before `rows[start]` into those just before `rows[stop]`."""
    for index in range(start, stop):
        carry(basis, influence, rows, index, seconds_between(rows[index]["ts"], rows[index + 1]["ts"]))
