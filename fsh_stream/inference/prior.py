"""The Gaussian prior w[state] = shared + deviation[state], and what data turn it into."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsh_stream.events import Array

DEVIATION_VARIANCE = 0.0003
CONSTANT_VARIANCE = 100.0


class Prior(NamedTuple):
    """Variances by feature. With no shared part the states are independent, as in the paper."""

    shared: Array
    deviation: Array

    @classmethod
    def pooled(cls, size: int, variance: float = 1.0) -> "Prior":
        shared = np.full(size, variance)
        shared[0] = CONSTANT_VARIANCE
        return cls(shared, np.full(size, variance * DEVIATION_VARIANCE))

    @classmethod
    def independent(cls, size: int, variance: float = 1.0) -> "Prior":
        return cls(np.zeros(size), np.full(size, variance))

    @classmethod
    def named(cls, name: str, size: int, variance: float = 1.0) -> "Prior":
        return (cls.pooled if name == "pooled" else cls.independent)(size, variance)

    def shared_part(self, weights: Array) -> Array:
        """The likeliest shared weights, which is what a state never seen gets."""
        return weights.sum(axis=-2) * self.shared / (self.deviation + weights.shape[-2] * self.shared)

    def pull(self, weights: Array) -> Array:
        """The precision matrix P times `weights` [state, feature]."""
        return (weights - self.shared_part(weights)) / self.deviation

    def with_log_bound(self) -> "Prior":
        """One more coordinate, vague and the same in every state."""
        return Prior(np.append(self.shared, CONSTANT_VARIANCE), np.append(self.deviation, 1e-14))


def _shrunk(variances: Array, information: Array) -> tuple[Array, float]:
    """R with R R' = (diag(1 / variances) + information)^-1, and log det of that over the prior's.

    Safe for zero variances.
    """
    root = np.sqrt(variances)
    factor = np.linalg.cholesky(np.eye(len(root)) + information * np.outer(root, root))
    half = np.linalg.inv(factor) * root
    return half.mT, -2 * float(np.log(np.diagonal(factor, axis1=-2, axis2=-1)).sum())


class Covariance:
    """S = (P + block-diagonal information)^-1, at the cost of one small inverse a state.

    Cov(w[k], w[l]) = (k == l) own[k] + loading[k] shared loading[l]'.
    """

    def __init__(self, prior: Prior, information: Array) -> None:
        self.prior = prior
        self.own_root, own_log_det = _shrunk(prior.deviation, information)
        self.own = self.own_root @ self.own_root.mT
        self.loading = self.own / prior.deviation
        pooled = (information @ self.loading).sum(axis=0)
        self.shared_root, shared_log_det = _shrunk(prior.shared, (pooled + pooled.T) / 2)
        self.shared = self.shared_root @ self.shared_root.T
        self.log_det_ratio = own_log_det + shared_log_det  # log det(P S)

    def times(self, vector: Array) -> Array:
        """S times a [state, feature] array."""
        common = self.shared @ np.vecmat(vector, self.loading).sum(axis=0)
        return np.matvec(self.own, vector) + self.loading @ common

    @cached_property
    def by_state(self) -> Array:
        """[state]: the covariance of that state's weights."""
        return self.own + self.loading @ self.shared @ self.loading.mT

    def roots(self) -> Array:
        """[state, feature, 2 x features]: weights are this times standard normals, plus their mean.

        Each state draws the first half for itself, and all share the second. A last state is one never seen.
        """
        own = np.concatenate([self.own_root, np.diag(np.sqrt(self.prior.deviation))[None]])
        common = np.concatenate([self.loading @ self.shared_root, self.shared_root[None]])
        return np.concatenate([own, common], axis=-1)
