"""The covariance of the weights, from their prior and the information in the data."""

from functools import cached_property

import numpy as np

from fsh_stream.inference.algebra import matmul, matvec, shrunk_root
from fsh_stream.model.prior import Prior
from fsh_stream.typing import Array

# Under a huge bound the information's rounding outweighs the prior, and could leave it indefinite.
_ROUNDING = 1e-13


class Covariance:
    """S = (P + block-diagonal information)^-1, at the cost of one small inverse a state.

    Cov(w[k], w[l]) = (k == l) own[k] + loading[k] shared loading[l]'.
    """

    def __init__(self, prior: Prior, information: Array) -> None:
        self.prior = prior
        information = information * (1 + _ROUNDING * np.eye(len(prior.shared)))
        self.own_root, own_log_det = shrunk_root(prior.deviation, information)
        self.own = matmul(self.own_root, self.own_root.mT)
        self.loading = self.own / prior.deviation
        # Independent states share no weight, and at most the log bound.
        first = int(np.append(prior.shared > 0, True).argmax())
        pooled = np.zeros(self.own.shape[1:])
        # As a sum of squares, so that an error in the loading cannot make it indefinite.
        kept = self.loading[:, :, first:]
        rest = (np.eye(len(pooled))[:, first:] - kept) / np.sqrt(prior.deviation)[:, None]
        squares = matmul(kept.mT, matmul(information, kept)) + matmul(rest.mT, rest)
        pooled[first:, first:] = squares.sum(axis=0)
        self.shared_root, shared_log_det = shrunk_root(prior.shared, (pooled + pooled.T) / 2)
        self.shared = matmul(self.shared_root, self.shared_root.T)
        self.log_det_ratio = own_log_det + shared_log_det  # log det(P S)

    def times(self, vector: Array) -> Array:
        """S times a [state, feature] array."""
        own = matvec(self.own, vector)
        return own + matvec(self.loading, matvec(self.shared, own.sum(axis=0) / self.prior.deviation))

    @cached_property
    def _common_root(self) -> Array:
        return matmul(self.loading, self.shared_root)

    @cached_property
    def by_state(self) -> Array:
        """[state]: the covariance of that state's weights."""
        if not self.prior.shared.any():
            return self.own
        return self.own + matmul(self._common_root, self._common_root.mT)

    def roots(self) -> Array:
        """[state, feature, 2 x features]: weights are this times standard normals, plus their mean.

        Each state draws the first half for itself, and all share the second. A last state is one never seen.
        """
        own = np.concatenate([self.own_root, np.diag(np.sqrt(self.prior.deviation))[None]])
        common = np.concatenate([self._common_root, self.shared_root[None]])
        return np.concatenate([own, common], axis=-1)
