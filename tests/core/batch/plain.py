"""The model with Beta features, written slowly from its equations."""

from itertools import pairwise

import numpy as np
from scipy import integrate, special, stats


class PlainData:
    """An event table whose types and states are 0, 1, ..., observed from `start` to `end`."""

    def __init__(self, table, shapes, support, types, start, end):
        self.times, self.states = np.asarray(table["time"]), np.asarray(table["state"])
        self.kinds = np.asarray(table["type"]).astype(int)
        self.shapes, self.support, self.types, self.start, self.end = shapes, support, types, start, end

    def state(self, t):
        return self.states[np.maximum(np.searchsorted(self.times, t) - 1, 0)]

    def features(self, t):
        lags = np.subtract.outer(np.atleast_1d(t), self.times)
        near = (lags > 0) & (lags <= self.support)
        densities = np.zeros((len(self.shapes), *lags.shape))
        for density, (a, b, shift) in zip(densities, self.shapes, strict=True):
            density[near] = stats.beta.pdf(lags[near], a, b, loc=shift, scale=self.support)
        sums = [densities[..., self.kinds == kind].sum(axis=-1) for kind in range(self.types)]
        return np.vstack([np.ones(len(lags)), *sums]).T

    def rates(self, t, upper_bound, weights):
        """[time, type]"""
        own = np.asarray(weights)[self.state(np.atleast_1d(t))]
        return upper_bound * special.expit(np.einsum("ntf,nf->nt", own, self.features(t)))

    def events(self, kind):
        return self.times[(self.kinds == kind) & (self.times >= self.start) & (self.times <= self.end)]

    def edges(self):
        """Every time at which a feature may jump."""
        shifts = [shift for *_, shift in self.shapes]
        lags = [0, self.support, *shifts, *np.add(shifts, self.support)]
        cuts = np.add.outer(self.times, [lag for lag in lags if 0 <= lag <= self.support])
        return np.unique(np.clip([self.start, *cuts.ravel(), self.end], self.start, self.end))

    def loglik(self, upper_bound, weights):
        """By adaptive quadrature, over all pieces at once."""
        edges = self.edges()
        integrals = integrate.quad_vec(
            lambda u: (
                self.rates(edges[:-1] + u * np.diff(edges), upper_bound, weights).sum(1) * np.diff(edges)
            ),
            0,
            1,
            epsabs=1e-6,
            epsrel=0,
        )[0]
        at_events = [self.rates(self.events(i), upper_bound, weights)[:, i] for i in range(self.types)]
        return np.log(np.concatenate(at_events)).sum() - integrals.sum()

    def nodes(self, order=12):
        places, weights = np.polynomial.legendre.leggauss(order)
        spans = [(low, (high - low) / 2) for low, high in pairwise(self.edges())]
        return (
            np.concatenate([low + half * (places + 1) for low, half in spans]),
            np.concatenate([half * weights for _, half in spans]),
        )

    def stacked(self, t, states):
        """Features in the place of each time's state, and zeros in the others'."""
        return np.einsum("nk,nf->nkf", np.eye(states)[self.state(t)], self.features(t)).reshape(len(t), -1)


def prior_precision(name, states, size):
    if name == "independent":
        return np.eye(states * size)
    shared = np.diag([100.0] + [1.0] * (size - 1))
    return np.linalg.inv(np.kron(np.ones((states, states)), shared) + 0.0003 * np.eye(states * size))


def sweeps(at_events, at_nodes, node_weights, precision):
    """Gives (m, S, alpha, ELBO) after each sweep."""
    count, length, size = len(at_events), node_weights.sum(), len(precision)
    m, s, alpha = np.zeros(size), np.eye(size), 1.5 * count

    def moments(features):
        a = features @ m
        c = np.sqrt(a**2 + np.sum(features @ s * features, axis=1))
        return a, c, np.tanh(c / 2) / (2 * c)

    def latent(a, c):
        return (
            node_weights * np.exp(special.digamma(alpha)) / length * np.exp(-(a + c) / 2) / (1 + np.exp(-c))
        )

    while True:
        (_, _, o_events), (a, c, o_nodes) = moments(at_events), moments(at_nodes)
        points = latent(a, c)
        alpha = count + points.sum()
        s = np.linalg.inv(
            precision + at_events.T * o_events @ at_events + at_nodes.T * (points * o_nodes) @ at_nodes
        )
        m = s @ (at_events.sum(axis=0) - points @ at_nodes) / 2

        a, c, _ = moments(at_events)
        log_bound = special.digamma(alpha) - np.log(length)
        elbo = count * log_bound + np.sum((a - c) / 2 + special.log_expit(c))
        elbo += latent(*moments(at_nodes)[:2]).sum() - alpha
        elbo += stats.gamma(alpha, scale=1 / length).entropy() - log_bound
        elbo -= (np.trace(precision @ s) + m @ precision @ m - size - np.linalg.slogdet(precision @ s)[1]) / 2
        yield m, s, alpha, elbo
