import numpy as np
import pytest
from scipy import special

from fsh_stream.inference.algebra import dot, matmul, matvec, shrunk_root
from fsh_stream.inference.covariance import Covariance
from fsh_stream.inference.gamma import gamma_terms
from fsh_stream.model.prior import Prior


@pytest.mark.parametrize(("rows", "depth", "width"), [(1, 1, 1), (5, 3, 9), (16, 17, 8), (7, 0, 2)])
def test_products_equal_numpys(rows, depth, width):
    random = np.random.default_rng(0)
    left, right = random.normal(size=(3, rows, depth)), random.normal(size=(3, depth, width))
    for one, other in ((left, right), (left[0], right), (left, right[1]), (right[0].T, left[0].T)):
        np.testing.assert_allclose(matmul(one, other), one @ other, atol=1e-12)
    for matrices, vectors in ((left, right[..., 0]), (left, right[0, :, 0]), (left[0], right[0, :, 0])):
        np.testing.assert_allclose(matvec(matrices, vectors), np.matvec(matrices, vectors), atol=1e-12)
    assert dot(left, left) == pytest.approx(np.vdot(left, left))


def test_a_precision_that_is_not_positive_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        shrunk_root(np.ones(2), np.array([[0.0, 5.0], [5.0, 0.0]]))


@pytest.mark.parametrize("make", [Prior.pooled, Prior.independent])
def test_the_covariance_equals_the_dense_inverse(make):
    states, size, random = 3, 11, np.random.default_rng(0)
    prior, points = make(size, 2.0), random.normal(size=(states, 40, size))
    information, vector = points.mT @ points, random.normal(size=(states, size))
    before = np.kron(np.ones((states, states)), np.diag(prior.shared))
    before += np.kron(np.eye(states), np.diag(prior.deviation))
    precision = np.linalg.inv(before)
    np.testing.assert_allclose(prior.pull(vector).ravel(), precision @ vector.ravel(), atol=1e-5)
    for state in range(states):
        precision[state * size : (state + 1) * size, state * size : (state + 1) * size] += information[state]
    dense, found = np.linalg.inv(precision), Covariance(prior, information)
    blocks, roots = dense.reshape(states, size, states, size), found.roots()
    np.testing.assert_allclose(found.times(vector).ravel(), dense @ vector.ravel(), atol=1e-9)
    np.testing.assert_allclose(found.by_state, np.einsum("kikj->kij", blocks), atol=1e-9)
    np.testing.assert_allclose(roots[1] @ roots[1].T, blocks[1, :, 1], atol=1e-9)
    np.testing.assert_allclose(roots[0, :, size:] @ roots[2, :, size:].T, blocks[0, :, 2], atol=1e-9)
    assert found.log_det_ratio == pytest.approx(np.linalg.slogdet(dense)[1] - np.linalg.slogdet(before)[1])


@pytest.mark.parametrize("alpha", [0.7, 3.0, 29.5, 31.0, 5000.0])
def test_the_gamma_terms_equal_scipys(alpha):
    digamma = special.digamma(alpha)
    elbo = special.gammaln(alpha) - alpha * digamma + np.exp(digamma)
    expected = (digamma - np.log(alpha), alpha * special.polygamma(1, alpha), np.exp(digamma) - alpha, elbo)
    assert gamma_terms(alpha) == pytest.approx(expected, rel=1e-8)
