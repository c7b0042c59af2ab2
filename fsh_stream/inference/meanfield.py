"""The mean-field fixed point of one event type, by the fast route.

Rounds alternate the closed-form covariance S with damped quasi-Newton steps on (m, log bound).
The steps climb the ELBO with the latent variables collapsed. Their metric is the Fisher information,
corrected by the steps already taken (L-BFGS). Plain sweeps end at the same point, far later.
"""

import math
from typing import NamedTuple

import numpy as np

from fsh_stream.inference.algebra import dot
from fsh_stream.inference.covariance import Covariance
from fsh_stream.inference.design import Design
from fsh_stream.inference.gamma import gamma_terms
from fsh_stream.inference.passes import (
    expected_fit,
    fisher_roots,
    precision_change,
    sigmoid_integral,
)
from fsh_stream.inference.squares import activation_variances, gram
from fsh_stream.model.prior import Prior
from fsh_stream.typing import Array

_STEPS_A_ROUND = 12
_LARGEST_BOUND_STEP = 1.0  # in log bound
_HALVINGS = 30
_COLD_ROUNDS, _COLD_TOLERANCE = 8, 1.0


class Start(NamedTuple):
    weights: Array  # [state, feature]
    upper_bound: float  # per second


class TypeFit(NamedTuple):
    weights: Array  # m: [state, feature]
    upper_bound: float  # alpha / T, per second
    mean_field: Covariance  # S, which is too narrow to show
    curvature: Covariance  # of (w, log bound), from the Fisher information
    integral: float  # of the rate at the posterior mean, over the design
    elbo: float  # with time in seconds
    steps: int
    converged: bool
    saturation: float = 0.0  # the share of the events whose rate is above half the bound


class _Point(NamedTuple):
    """Coordinates are [state, feature + 1]. The last column repeats log bound, as `with_log_bound` has it."""

    position: Array
    value: float
    gradient: Array
    activations: Array
    precisions: Array


class _Objective:
    """The ELBO, without the terms in S alone, as the variances follow 1 / bound."""

    def __init__(self, design: Design, type_index: int, prior: Prior) -> None:
        self.design, self.prior = design, prior
        self.events = design.events(type_index)
        self.count, self.exposure = float(self.events.sum()), float(design.weights.sum())
        self.hold_variances(np.zeros(design.weights.shape), 0.0)

    def hold_variances(self, variances: Array, log_bound: float) -> None:
        self.variances, self.held_log_bound, self.freedom = variances, log_bound, 0.0

    def at(self, position: Array) -> _Point:
        weights, log_bound = np.ascontiguousarray(position[:, :-1]), float(position[0, -1])
        gamma = gamma_terms(math.exp(log_bound) * self.exposure)
        bound, rise = math.exp(log_bound + gamma.log_ratio), log_bound - self.held_log_bound
        scale = math.exp(-rise)
        activations, precisions = np.empty((2, *self.variances.shape))
        slope = np.zeros(weights.shape)
        at_events, occupancy = expected_fit(
            self.design, self.events, weights, bound, self.variances, scale, activations, precisions, slope
        )
        pull = self.prior.pull(weights)
        value = self.count * math.log(bound) + at_events - bound * occupancy + gamma.elbo
        value -= dot(weights, pull) / 2
        # Narrowing S costs entropy: half a nat for each weight that the data determine.
        freedom = scale * dot(precisions, self.variances)
        if rise == 0:
            self.freedom = freedom
        value -= self.freedom * rise / 2
        bound_slope = gamma.slope * (self.count - bound * occupancy + gamma.shortfall)
        gradient = np.empty(position.shape)
        gradient[:, :-1] = slope - pull
        gradient[:, -1] = (bound_slope + (freedom - self.freedom) / 2) / len(position)
        return _Point(position, value, gradient, activations, precisions)


def curvature_at(
    design: Design, prior: Prior, states: int, activations: Array, bound: float, single: bool = False
) -> Covariance:
    """The covariance of (w, log bound) that the posterior's curvature implies."""
    roots, last = np.empty((2, *activations.shape))
    fisher_roots(design, activations, bound, roots, last)
    return Covariance(prior.with_log_bound(), gram(design, states, roots, last, single))


def _direction(metric: Covariance, memory: list[tuple[Array, Array]], gradient: Array) -> Array:
    shares = []
    for step, change in reversed(memory):
        shares.append(dot(step, gradient) / dot(step, change))
        gradient = gradient - shares[-1] * change
    direction = metric.times(gradient)
    for (step, change), share in zip(memory, reversed(shares), strict=True):
        direction += (share - dot(change, direction) / dot(step, change)) * step
    direction[:, -1] = direction[0, -1]
    return direction


def _ascend(
    objective: _Objective, point: _Point, metric: Covariance, memory: list, tolerance: float
) -> tuple[_Point, int, bool]:
    """Steps until one predicts less than `tolerance`. Also says whether that was reached."""
    for steps in range(_STEPS_A_ROUND):
        direction = _direction(metric, memory, point.gradient)
        predicted = dot(direction, point.gradient)
        if predicted / 2 < tolerance:
            return point, steps, True
        length = _LARGEST_BOUND_STEP / max(_LARGEST_BOUND_STEP, abs(direction[0, -1]))
        for _ in range(_HALVINGS):
            trial = objective.at(point.position + length * direction)
            if trial.value >= point.value + 0.05 * length * predicted:
                break
            length /= 2
        else:
            return point, steps, False
        step, change = trial.position - point.position, point.gradient - trial.gradient
        if dot(step, change) > 0:
            memory.append((step, change))
        point = trial
        if length < 0.2:
            return point, steps + 1, False
    return point, _STEPS_A_ROUND, False


def _position(weights: Array, upper_bound: float) -> Array:
    return np.column_stack([weights, np.full(len(weights), math.log(upper_bound))])


def _flat(objective: _Objective, states: int) -> _Point:
    """The Poisson process, halfway up the sigmoid."""
    weights = np.zeros((states, len(objective.prior.shared)))
    return objective.at(_position(weights, 2 * objective.count / objective.exposure))


def gain_over_poisson(design: Design, type_index: int, prior: Prior, states: int) -> float:
    """The nats that one Newton step from a Poisson process predicts: half the score test's statistic."""
    design = design.for_type(type_index)
    point = _flat(_Objective(design, type_index, prior), states)
    metric = curvature_at(design, prior, states, point.activations, math.exp(point.position[0, -1]))
    return dot(metric.times(point.gradient), point.gradient) / 2


def _near_mode(objective: _Objective, states: int, single: bool) -> tuple[_Point, int]:
    """A cold start: plain steps on the log posterior, with no variances yet.

    The ELBO always has a second local maximum, a Poisson process with the sigmoid saturated, and the wide
    variances of an empty fit would lead there.
    """
    point, steps = _flat(objective, states), 0
    for _ in range(_COLD_ROUNDS):
        bound = math.exp(point.position[0, -1])
        metric = curvature_at(objective.design, objective.prior, states, point.activations, bound, single)
        point, taken, arrived = _ascend(objective, point, metric, [], _COLD_TOLERANCE)
        steps += taken
        if arrived:
            break
    return point, steps


def _remaining_gain(point: _Point, built_from: Array, variances: Array, rise: float) -> float:
    """A bound on what another update of S would gain. `rise` is how far log bound moved since the last."""
    return precision_change(point.precisions, math.exp(-rise), built_from, variances) / 4


def fit_type(
    design: Design,
    type_index: int,
    prior: Prior,
    states: int,
    start: Start | None = None,
    tolerance: float = 1e-6,
    max_rounds: int = 200,
    reach: float = 0.0,
    single: bool = False,
) -> TypeFit:
    """Fit one type that has at least one event. `tolerance` is in nats of ELBO still to be gained.

    S and the curvature are not worked out again after a last round that climbed less than `reach` nats.
    `single` works them out faster, and with fewer digits: a precision may then fail to be positive.
    """
    design = design.for_type(type_index)
    objective = _Objective(design, type_index, prior)
    if start is None:
        point, steps = _near_mode(objective, states, single)
    else:
        point, steps = objective.at(_position(*start)), 0
    arrived = converged = False
    for _ in range(max_rounds):
        log_bound, built_from = float(point.position[0, -1]), point.precisions
        mean_field = Covariance(prior, gram(design, states, np.sqrt(built_from), single=single))
        variances = activation_variances(design, mean_field.by_state, single)
        objective.hold_variances(variances, log_bound)
        point = objective.at(point.position)
        before = point.value
        if not math.isfinite(before):
            raise FloatingPointError("the ELBO is not finite")
        if not arrived:
            metric = curvature_at(design, prior, states, point.activations, math.exp(log_bound), single)
            memory: list[tuple[Array, Array]] = []
            since_metric = 0.0
        point, taken, arrived = _ascend(objective, point, metric, memory, tolerance)
        steps, since_metric = steps + taken, since_metric + point.value - before
        rise = float(point.position[0, -1]) - log_bound
        converged = arrived and point.value - before < max(10 * tolerance, reach)
        converged = converged and _remaining_gain(point, built_from, variances, rise) < 10 * tolerance
        if converged:
            break
    bound = math.exp(point.position[0, -1])
    elbo = point.value + (mean_field.log_det_ratio + dot(built_from, variances)) / 2
    if since_metric >= reach:
        metric = curvature_at(design, prior, states, point.activations, bound, single)
    integral = bound * sigmoid_integral(design, point.activations)
    saturation = dot(objective.events, point.activations > 0) / objective.count
    weights = point.position[:, :-1].copy()
    return TypeFit(weights, bound, mean_field, metric, integral, elbo, steps, converged, saturation)
