"""The passes over a design that cost the square of the number of features.

With `single`, the products within a block are float32, which is twice as fast. Blocks add up in float64.
"""

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream._numba.vectors import LANES, Vector, fma, lanes_of, load, load_own, store, total, zeros_of
from fsh_stream.inference.algebra import cholesky
from fsh_stream.inference.design import BLOCK, Design
from fsh_stream.typing import Array


@inner
def _add_products(scaled: Array, i: int, j: int, out: Array, state: int) -> None:
    """Add the 4 x 4 inner products of rows i.. and rows j.. of `scaled`."""
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = zeros_of(scaled)
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = zeros_of(scaled)
    for point in range(0, BLOCK, lanes_of(scaled)):
        left, right = i * BLOCK + point, j * BLOCK + point
        b0, b1 = load_own(scaled, right), load_own(scaled, right + BLOCK)
        b2, b3 = load_own(scaled, right + 2 * BLOCK), load_own(scaled, right + 3 * BLOCK)
        a = load_own(scaled, left)
        s00, s01, s02, s03 = fma(a, b0, s00), fma(a, b1, s01), fma(a, b2, s02), fma(a, b3, s03)
        a = load_own(scaled, left + BLOCK)
        s10, s11, s12, s13 = fma(a, b0, s10), fma(a, b1, s11), fma(a, b2, s12), fma(a, b3, s13)
        a = load_own(scaled, left + 2 * BLOCK)
        s20, s21, s22, s23 = fma(a, b0, s20), fma(a, b1, s21), fma(a, b2, s22), fma(a, b3, s23)
        a = load_own(scaled, left + 3 * BLOCK)
        s30, s31, s32, s33 = fma(a, b0, s30), fma(a, b1, s31), fma(a, b2, s32), fma(a, b3, s33)
    _add_totals(out, state, i, j, s00, s01, s02, s03)
    _add_totals(out, state, i + 1, j, s10, s11, s12, s13)
    _add_totals(out, state, i + 2, j, s20, s21, s22, s23)
    _add_totals(out, state, i + 3, j, s30, s31, s32, s33)


@inner
def _add_totals(out: Array, state: int, i: int, j: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    out[state, i, j] += total(a)
    out[state, i, j + 1] += total(b)
    out[state, i, j + 2] += total(c)
    out[state, i, j + 3] += total(d)


@kernel
def _lower_gram(design: Design, roots: Array, last: Array, scaled: Array, out: Array) -> None:
    size = design.features.shape[1]
    for block in range(len(design.states)):
        for feature in range(size):
            for point in range(0, BLOCK, LANES):
                value = load(design.features, (block * size + feature) * BLOCK + point)
                store(scaled, feature * BLOCK + point, value * load(roots, block * BLOCK + point))
        for point in range(0, BLOCK if last.size else 0, LANES):
            store(scaled, size * BLOCK + point, load(last, block * BLOCK + point))
        for i in range(0, len(scaled), 4):
            for j in range(0, i + 1, 4):
                _add_products(scaled, i, j, out, design.states[block])


def _scratch(rows: int, single: bool) -> Array:
    """Zeros, [rows rounded up to a multiple of 4, BLOCK], starting on a cache line."""
    count = -(-rows // 4) * 4 * BLOCK
    spare = np.zeros(count + 2 * LANES, np.float32 if single else np.float64)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:count].reshape(-1, BLOCK)


def gram(design: Design, states: int, roots: Array, last: Array | None = None, single: bool = False) -> Array:
    """[state]: the sum of x x' over its points. x is `roots` times the features, then any `last`."""
    size = design.features.shape[1] + (last is not None)
    scaled = _scratch(size, single)
    out = np.zeros((states, len(scaled), len(scaled)))
    _lower_gram(design, roots, np.empty((0, BLOCK)) if last is None else last, scaled, out)
    lower = out[:, :size, :size]
    return np.where(np.tri(size, dtype=bool), lower, lower.mT)


@inner
def _sum_squares(points: Array, factor: Array, state: int, point: int, out: Array, at: int) -> None:
    """|L' x|^2 for three vectors of points, four rows of L' at a time."""
    lanes = lanes_of(points)
    first = second = third = zeros_of(points)
    for i in range(0, len(points), 4):
        s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = zeros_of(points)
        for j in range(i, len(points)):
            x0, x1 = load_own(points, j * BLOCK + point), load_own(points, j * BLOCK + point + lanes)
            x2 = load_own(points, j * BLOCK + point + 2 * lanes)
            t = factor[state, j, i]
            s00, s01, s02 = fma(x0, t, s00), fma(x1, t, s01), fma(x2, t, s02)
            t = factor[state, j, i + 1]
            s10, s11, s12 = fma(x0, t, s10), fma(x1, t, s11), fma(x2, t, s12)
            t = factor[state, j, i + 2]
            s20, s21, s22 = fma(x0, t, s20), fma(x1, t, s21), fma(x2, t, s22)
            t = factor[state, j, i + 3]
            s30, s31, s32 = fma(x0, t, s30), fma(x1, t, s31), fma(x2, t, s32)
        first = fma(s00, s00, fma(s10, s10, fma(s20, s20, fma(s30, s30, first))))
        second = fma(s01, s01, fma(s11, s11, fma(s21, s21, fma(s31, s31, second))))
        third = fma(s02, s02, fma(s12, s12, fma(s22, s22, fma(s32, s32, third))))
    store(out, at, first)
    store(out, at + lanes, second)
    store(out, at + 2 * lanes, third)


@kernel
def _quadratic_forms(design: Design, factor: Array, points: Array, out: Array) -> None:
    size = design.features.shape[1]
    for block in range(len(design.states)):
        for at in range(0, size * BLOCK, LANES):
            store(points, at, load(design.features, block * size * BLOCK + at))
        for point in range(0, BLOCK, 3 * lanes_of(points)):
            _sum_squares(points, factor, design.states[block], point, out, block * BLOCK + point)


def activation_variances(design: Design, covariances: Array, single: bool = False) -> Array:
    """[block, point]: F' S F, with each state's own covariance S. As a sum of squares, nothing cancels."""
    states, size, _ = covariances.shape
    points = _scratch(size, single)
    factor = np.zeros((states, len(points), len(points)), points.dtype)
    factor[:, :size, :size] = cholesky(covariances)
    out = np.empty(design.weights.shape)
    _quadratic_forms(design, factor, points, out)
    return out
