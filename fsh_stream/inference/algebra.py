"""The dense algebra of a fit.

numpy would hand it to BLAS, whose threads fight ingestion for the cores. Their number also changes the
order of sums, so a backtest and a live run could differ, and it can be set only for the whole process.
"""

import math

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream._numba.vectors import LANES, fma, load_some, splat, store_some, total
from fsh_stream.typing import Array


@inner
def _dot(left: Array, left_start: int, right: Array, right_start: int, count: int) -> float:
    sums = splat(0.0)
    for at in range(0, count, LANES):
        rest = count - at
        sums = fma(load_some(left, left_start + at, rest), load_some(right, right_start + at, rest), sums)
    return total(sums)


@kernel
def _row_dots(matrices: Array, vectors: Array) -> Array:
    stack, rows, size = matrices.shape
    out = np.empty((stack, rows))
    for k in range(stack):
        for i in range(rows):
            out[k, i] = _dot(matrices, (k * rows + i) * size, vectors, k % len(vectors) * size, size)
    return out


@kernel
def _products(left: Array, right: Array) -> Array:
    stack, (_, rows, depth), width = max(len(left), len(right)), left.shape, right.shape[2]
    out = np.empty((stack, rows, width))
    for k in range(stack):
        own, base = k % len(left), k % len(right) * depth * width
        for i in range(0, rows, 4):
            # Past the last row, that row is done again.
            i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            for j in range(0, width, LANES):
                s0 = s1 = s2 = s3 = splat(0.0)
                for n in range(depth):
                    line = load_some(right, base + n * width + j, width - j)
                    s0, s1 = fma(line, left[own, i, n], s0), fma(line, left[own, i1, n], s1)
                    s2, s3 = fma(line, left[own, i2, n], s2), fma(line, left[own, i3, n], s3)
                store_some(out, (k * rows + i) * width + j, width - j, s0)
                store_some(out, (k * rows + i1) * width + j, width - j, s1)
                store_some(out, (k * rows + i2) * width + j, width - j, s2)
                store_some(out, (k * rows + i3) * width + j, width - j, s3)
    return out


@kernel
def _factors(matrices: Array) -> Array:
    stack, size, _ = matrices.shape
    out = np.zeros((stack, size, size))
    for k in range(stack):
        for j in range(size):
            for i in range(j, size):
                rest = matrices[k, i, j] - _dot(out, (k * size + i) * size, out, (k * size + j) * size, j)
                out[k, i, j] = rest / out[k, j, j] if j < i else math.sqrt(rest)
    return out


@kernel
def _inverse_roots(factors: Array) -> Array:
    stack, size, _ = factors.shape
    out = np.zeros((stack, size, size))
    for k in range(stack):
        # Column j of the Cholesky factor's inverse is row j of the result.
        for i in range(size):
            for j in range(i + 1):
                known = _dot(factors, (k * size + i) * size + j, out, (k * size + j) * size + j, i - j)
                out[k, j, i] = ((i == j) - known) / factors[k, i, i]
    return out


def _stacked(array: Array, dimensions: int) -> Array:
    """In the one form that the kernels are compiled for."""
    array = np.ascontiguousarray(array if array.ndim == dimensions else array[None], np.float64)
    return array if array.flags.writeable else array.copy()


def dot(left: Array, right: Array) -> float:
    """The sum of the products of two arrays of one shape."""
    return float(_row_dots(_stacked(left.reshape(1, -1), 3), _stacked(right.reshape(-1), 2))[0, 0])


def matvec(matrices: Array, vectors: Array) -> Array:
    """One matrix or a stack of them, times one vector or one for each."""
    out = _row_dots(_stacked(matrices, 3), _stacked(vectors, 2))
    return out if matrices.ndim == 3 else out[0]


def matmul(left: Array, right: Array) -> Array:
    """Each is one matrix or a stack of them."""
    out = _products(_stacked(left, 3), _stacked(right, 3))
    return out if 3 in (left.ndim, right.ndim) else out[0]


def cholesky(matrices: Array) -> Array:
    """The lower factors of a stack."""
    factors = _factors(_stacked(matrices, 3))
    diagonal = np.diagonal(factors, axis1=1, axis2=2)
    if not ((diagonal > 0) & (diagonal < math.inf)).all():
        raise np.linalg.LinAlgError("a covariance or precision is not positive definite")
    return factors


def shrunk_root(variances: Array, information: Array) -> tuple[Array, float]:
    """R with R R' = (diag(1 / variances) + information)^-1, and log det of that over the prior's.

    `information` may be a stack. Zero variances are safe.
    """
    root = np.sqrt(variances)
    inverse = _inverse_roots(cholesky(np.eye(len(root)) + information * np.outer(root, root)))
    diagonal = np.diagonal(inverse, axis1=1, axis2=2)
    return (inverse * root[:, None]).reshape(information.shape), 2 * float(np.log(diagonal).sum())
