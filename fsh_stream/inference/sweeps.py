"""Mean field as published: plain sweeps from the published start.

They never lower the ELBO, and end where `fit_type` does, but crawl when the bound is far above the mean rate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fsh_stream.inference.covariance import Covariance
from fsh_stream.inference.design import Design
from fsh_stream.inference.gamma import gamma_terms
from fsh_stream.inference.passes import expected_fit
from fsh_stream.inference.squares import activation_variances, gram
from fsh_stream.model.prior import Prior
from fsh_stream.typing import Array


class Sweep(NamedTuple):
    """The variational posterior after a sweep."""

    weights: Array  # m: [state, feature]
    upper_bound: float  # alpha / T, per second
    mean_field: Covariance  # S
    activations: Array  # [block, point]
    elbo: float  # with time in seconds


def plain_sweeps(design: Design, type_index: int, prior: Prior, states: int) -> Iterator[Sweep]:
    """Sweeps without end, from alpha = 1.5 N, m = 0 and S = I."""
    design = design.for_type(type_index)
    events, size = design.events(type_index), len(prior.shared)
    count, exposure = float(events.sum()), float(design.weights.sum())
    alpha, weights = 1.5 * count, np.zeros((states, size))
    variances = activation_variances(design, np.tile(np.eye(size), (states, 1, 1)))
    mean_field, divergence = None, 0.0
    while True:
        gamma = gamma_terms(alpha)
        bound = (alpha + gamma.shortfall) / exposure
        activations, precisions = np.empty((2, *variances.shape))
        slope = np.zeros(weights.shape)
        at_events, occupancy = expected_fit(
            design, events, weights, bound, variances, 1.0, activations, precisions, slope
        )
        if mean_field is not None:
            elbo = count * math.log(bound) + at_events - bound * occupancy + gamma.elbo - divergence
            yield Sweep(weights, alpha / exposure, mean_field, activations, elbo)
        alpha = count + bound * (exposure - occupancy)
        mean_field = Covariance(prior, gram(design, states, np.sqrt(precisions)))
        # The published m = S (sum F - sum L F) / 2, as a step: that sum is the slope plus (S^-1 - P) m.
        weights = weights + mean_field.times(slope - prior.pull(weights))
        variances = activation_variances(design, mean_field.by_state)
        spread = mean_field.log_det_ratio + np.vdot(precisions, variances)
        divergence = float(np.vdot(weights, prior.pull(weights)) - spread) / 2
