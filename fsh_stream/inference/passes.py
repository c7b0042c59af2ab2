"""Kernels that run once over a design, for one event type."""

import numpy as np

from fsh_stream.compiled import inner, kernel
from fsh_stream.events import Array
from fsh_stream.inference.design import BLOCK, Design
from fsh_stream.simd import LANES, Vector, exp, fma, load, log, maximum, splat, sqrt, store, total

# Three vectors at a time keep the multipliers busy while each sum waits for its last term.
_STRIDE = 3 * LANES


@inner
def _activate(design: Design, block: int, weights: Array, activations: Array) -> None:
    size, state = weights.shape[1], design.states[block]
    for point in range(0, BLOCK, _STRIDE):
        first = second = third = splat(0.0)
        for feature in range(size):
            at, weight = (block * size + feature) * BLOCK + point, weights[state, feature]
            first = fma(load(design.features, at), weight, first)
            second = fma(load(design.features, at + LANES), weight, second)
            third = fma(load(design.features, at + 2 * LANES), weight, third)
        store(activations, block * BLOCK + point, first)
        store(activations, block * BLOCK + point + LANES, second)
        store(activations, block * BLOCK + point + 2 * LANES, third)


@inner
def _project(design: Design, block: int, slopes: Array, gradient: Array) -> None:
    size = gradient.shape[1]
    for feature in range(size):
        first = second = third = splat(0.0)
        for point in range(0, BLOCK, _STRIDE):
            at = (block * size + feature) * BLOCK + point
            first = fma(load(design.features, at), load(slopes, point), first)
            second = fma(load(design.features, at + LANES), load(slopes, point + LANES), second)
            third = fma(load(design.features, at + 2 * LANES), load(slopes, point + 2 * LANES), third)
        gradient[design.states[block], feature] += total(first + second + third)


@inner
def _augment(mean: Vector, variance: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """c, sigmoid(c), the Polya-Gamma mean o, and the share of the bound that latent points take."""
    spread = sqrt(maximum(fma(mean, mean, variance), 1e-12))
    tail = exp(0.0 - spread)
    sigmoid = 1.0 / (1.0 + tail)
    omega = (1.0 - tail) * sigmoid / (spread + spread)
    return spread, sigmoid, omega, exp((mean + spread) * -0.5) * sigmoid


@kernel
def expected_fit(
    design: Design,
    events: Array,
    weights: Array,
    bound: float,
    variances: Array,
    variance_scale: float,
    activations: Array,
    precisions: Array,
    gradient: Array,
) -> tuple[float, float]:
    """The ELBO's data terms, latent variables collapsed: the events' sum, and the integral over the bound.

    Fills `activations`, each point's share `precisions` of the precision of q(w), and the gradient in w.
    """
    slopes = np.empty(BLOCK)
    at_events = occupancy = splat(0.0)
    for block in range(len(design.states)):
        _activate(design, block, weights, activations)
        for point in range(0, BLOCK, LANES):
            at = block * BLOCK + point
            mean, event, seconds = load(activations, at), load(events, at), load(design.weights, at)
            spread, sigmoid, omega, latent = _augment(mean, load(variances, at) * variance_scale)
            at_events = fma(event, fma(mean - spread, 0.5, log(sigmoid)), at_events)
            occupancy = fma(seconds, 1.0 - latent, occupancy)
            latent_points = seconds * latent * bound
            store(slopes, point, event * (0.5 - mean * omega) - latent_points * fma(mean, omega, 0.5))
            store(precisions, at, omega * (event + latent_points))
        _project(design, block, slopes, gradient)
    return total(at_events), total(occupancy)


@kernel
def fisher_roots(design: Design, activations: Array, bound: float, roots: Array, last: Array) -> None:
    """The factors that make `gram` the Fisher information about (w, log bound)."""
    for at in range(0, activations.size, LANES):
        odds = exp(load(activations, at))
        rest = 1.0 / (1.0 + odds)
        root = sqrt(load(design.weights, at) * odds * rest * bound)
        store(roots, at, root * rest)
        store(last, at, root)


@kernel
def sigmoid_integral(design: Design, activations: Array) -> float:
    sums = splat(0.0)
    for at in range(0, activations.size, LANES):
        sums += load(design.weights, at) / (1.0 + exp(0.0 - load(activations, at)))
    return total(sums)


@kernel
def precision_change(precisions: Array, scale: float, before: Array, variances: Array) -> float:
    """The sum over the points of (scale x precision - before)^2 / before x variance."""
    sums = splat(0.0)
    for at in range(0, precisions.size, LANES):
        change = load(precisions, at) * scale - load(before, at)
        sums = fma(change * change / (load(before, at) + 1e-300), load(variances, at), sums)
    return total(sums)


@inner
def _add_products(scaled: Array, i: int, j: int, out: Array, state: int) -> None:
    """Add the 4 x 4 inner products of rows i.. and rows j.. of `scaled`."""
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = splat(0.0)
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = splat(0.0)
    for point in range(0, BLOCK, LANES):
        left, right = i * BLOCK + point, j * BLOCK + point
        b0, b1 = load(scaled, right), load(scaled, right + BLOCK)
        b2, b3 = load(scaled, right + 2 * BLOCK), load(scaled, right + 3 * BLOCK)
        a = load(scaled, left)
        s00, s01, s02, s03 = fma(a, b0, s00), fma(a, b1, s01), fma(a, b2, s02), fma(a, b3, s03)
        a = load(scaled, left + BLOCK)
        s10, s11, s12, s13 = fma(a, b0, s10), fma(a, b1, s11), fma(a, b2, s12), fma(a, b3, s13)
        a = load(scaled, left + 2 * BLOCK)
        s20, s21, s22, s23 = fma(a, b0, s20), fma(a, b1, s21), fma(a, b2, s22), fma(a, b3, s23)
        a = load(scaled, left + 3 * BLOCK)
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


def _scratch(rows: int) -> Array:
    """Zeros, [rows rounded up to a multiple of 4, BLOCK], starting on a cache line."""
    count = -(-rows // 4) * 4 * BLOCK
    spare = np.zeros(count + LANES)
    return spare[-spare.ctypes.data % 64 // 8 :][:count].reshape(-1, BLOCK)


def gram(design: Design, states: int, roots: Array, last: Array | None = None) -> Array:
    """[state]: the sum of x x' over its points. x is `roots` times the features, then any `last`."""
    size = design.features.shape[1] + (last is not None)
    scaled = _scratch(size)
    out = np.zeros((states, len(scaled), len(scaled)))
    _lower_gram(design, roots, np.empty((0, BLOCK)) if last is None else last, scaled, out)
    lower = out[:, :size, :size]
    return np.where(np.tri(size, dtype=bool), lower, lower.mT)


@inner
def _add_forms(points: Array, triangle: Array, state: int, i: int, point: int, out: Array, at: int) -> None:
    """Add the terms of x' T x that come from rows i.. of T, for three vectors of points."""
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = splat(0.0)
    for j in range(i + 4):
        x0, x1 = load(points, j * BLOCK + point), load(points, j * BLOCK + point + LANES)
        x2 = load(points, j * BLOCK + point + 2 * LANES)
        t = triangle[state, i, j]
        s00, s01, s02 = fma(x0, t, s00), fma(x1, t, s01), fma(x2, t, s02)
        t = triangle[state, i + 1, j]
        s10, s11, s12 = fma(x0, t, s10), fma(x1, t, s11), fma(x2, t, s12)
        t = triangle[state, i + 2, j]
        s20, s21, s22 = fma(x0, t, s20), fma(x1, t, s21), fma(x2, t, s22)
        t = triangle[state, i + 3, j]
        s30, s31, s32 = fma(x0, t, s30), fma(x1, t, s31), fma(x2, t, s32)
    _add_dot(points, i * BLOCK + point, out, at, s00, s10, s20, s30)
    _add_dot(points, i * BLOCK + point + LANES, out, at + LANES, s01, s11, s21, s31)
    _add_dot(points, i * BLOCK + point + 2 * LANES, out, at + 2 * LANES, s02, s12, s22, s32)


@inner
def _add_dot(
    points: Array, start: int, out: Array, at: int, a: Vector, b: Vector, c: Vector, d: Vector
) -> None:
    value = fma(a, load(points, start), fma(b, load(points, start + BLOCK), load(out, at)))
    store(out, at, fma(c, load(points, start + 2 * BLOCK), fma(d, load(points, start + 3 * BLOCK), value)))


@kernel
def _quadratic_forms(design: Design, triangle: Array, points: Array, out: Array) -> None:
    size = design.features.shape[1]
    for block in range(len(design.states)):
        for at in range(0, size * BLOCK, LANES):
            store(points, at, load(design.features, block * size * BLOCK + at))
        for point in range(0, BLOCK, _STRIDE):
            for i in range(0, len(points), 4):
                _add_forms(points, triangle, design.states[block], i, point, out, block * BLOCK + point)


def activation_variances(design: Design, covariances: Array) -> Array:
    """[block, point]: F' S F, with each state's own covariance S."""
    states, size, _ = covariances.shape
    points = _scratch(size)
    triangle = np.zeros((states, len(points), len(points)))
    triangle[:, :size, :size] = covariances * (np.tri(size) + np.tri(size, k=-1))
    out = np.zeros(design.weights.shape)
    _quadratic_forms(design, triangle, points, out)
    return np.maximum(out, 0.0, out=out)
