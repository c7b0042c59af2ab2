from itertools import islice

import numpy as np
import pytest

from fsh_stream import ConfigError, Fit, fit
from fsh_stream.batch.observed import observe
from fsh_stream.batch.problem import Problem
from fsh_stream.inference.meanfield import fit_type
from tests.core.batch import plain

SHAPES, SUPPORT, END = ((2, 6, 0), (6, 3, 0.2)), 1.5, 100
OPTIONS = {"basis": {"shapes": SHAPES, "support": SUPPORT}, "start": 0, "end": END}
PRIORS = pytest.mark.parametrize("prior", ["independent", "pooled"])


@pytest.fixture(scope="module")
def events():
    weights = [[[-1.5, 1.5, 0, -1, 0], [-1, 0, -1, 0, 1]], [[-1, 1, 0.5, -1, 0], [-1.5, 0, -1, 0.5, 1]]]
    return Fit.from_parameters([4, 3], weights, basis=OPTIONS["basis"]).simulate(END, seed=1)


def oracle(events, prior, kind):
    data = plain.PlainData(events, SHAPES, SUPPORT, 2, 0, END)
    times, weights = data.nodes(order=9)
    at_events, at_nodes = data.stacked(data.events(kind), 2), data.stacked(times, 2)
    return plain.sweeps(at_events, at_nodes, weights, plain.prior_precision(prior, 2, 5))


def until_still(sweeps):
    before = 0
    for m, s, alpha, elbo in islice(sweeps, 5000):
        if abs(alpha - before) < 1e-5:
            return m, s, alpha, elbo
        before = alpha
    raise AssertionError("the plain sweeps did not settle")


def assert_same(fitted, results, tolerance):
    for kind, (m, s, alpha, _) in enumerate(results):
        assert fitted.weights[:, kind].ravel() == pytest.approx(m, abs=tolerance)
        assert fitted.upper_bound[kind] == pytest.approx(alpha / END, rel=tolerance)
        assert fitted.mean_field_sd.weights[:, kind].ravel() == pytest.approx(
            np.diag(s) ** 0.5, rel=tolerance
        )
        assert fitted.mean_field_sd.upper_bound[kind] == pytest.approx(alpha**0.5 / END, rel=tolerance)
    assert fitted.elbo == pytest.approx(sum(result[3] for result in results), abs=0.005)


@PRIORS
@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.slow
def test_exactly_n_sweeps_are_the_published_ones(events, prior, count):
    fitted = fit(events, prior=prior, sweeps=count, **OPTIONS)
    assert_same(fitted, [list(islice(oracle(events, prior, kind), count))[-1] for kind in range(2)], 2e-4)
    assert len(fitted.elbo_path) == count
    assert not fitted.converged


@PRIORS
@pytest.mark.slow
def test_the_fast_route_ends_at_the_fixed_point_of_plain_sweeps(events, prior):
    settled = [until_still(oracle(events, prior, kind)) for kind in range(2)]
    fitted = fit(events, prior=prior, **OPTIONS)
    assert fitted.converged
    assert_same(fitted, settled, 3e-3)

    # The stream's refits take the same route from a cold start.
    problem = Problem.of(observe(events, fitted.config, 0, END), fitted.config)
    for kind, (m, _, alpha, _) in enumerate(settled):
        cold = fit_type(problem.design(), kind, problem.prior, 2)
        assert cold.weights.ravel() == pytest.approx(m, abs=3e-3)
        assert cold.upper_bound == pytest.approx(alpha / END, rel=3e-3)


@PRIORS
@pytest.mark.parametrize("basis", [OPTIONS["basis"], None])
@pytest.mark.slow
def test_plain_sweeps_never_lower_the_elbo(events, prior, basis):
    path = fit(events, prior=prior, sweeps=150, basis=basis).elbo_path
    assert np.diff(path).min() > -1e-8
    assert path[-1] > path[0]


def test_enough_sweeps_count_as_converged(events):
    assert fit(events, prior="independent", sweeps=600, **OPTIONS).converged


def test_the_time_unit_changes_no_number(events):
    table = {name: events[name] for name in ("time", "type", "state")}
    seconds, days = fit(table, **OPTIONS), fit(table, time_unit="d", **OPTIONS)
    assert days.weights == pytest.approx(seconds.weights, abs=3e-3)
    assert days.upper_bound == pytest.approx(seconds.upper_bound, rel=3e-3)
    assert days.elbo == pytest.approx(seconds.elbo, abs=1e-3)
    assert days.score(table) == pytest.approx(seconds.score(table), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preset": "sim"}, "not a preset"),
        ({"method": "em"}, "not a method"),
        ({"sweeps": 0}, "sweeps must be a whole number"),
        ({"sweeps": 2.5}, "sweeps must be a whole number"),
        ({"chains": 2}, "belong to the method gibbs"),
        ({"method": "gibbs", "sweeps": 20, "burn_in": 19}, "burn_in must be"),
        ({"window": 100}, "not an option of a batch fit"),
        ({"prior_variance": -1}, "prior_variance"),
    ],
)
def test_bad_options_are_named(events, options, cause):
    with pytest.raises(ConfigError, match=cause):
        fit(events, **options)
