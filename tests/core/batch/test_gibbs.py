import numpy as np
import pytest
from scipy import special

from fsh_stream import Fit, InputError, fit
from fsh_stream.batch.limits import TooLargeError
from tests.core.batch import plain

BASIS, END = {"shapes": [(2, 4, 0)], "support": 1}, 60
LEVELS = [0.1, 0.5, 0.9]


def by_importance_sampling(events, prior, sampled):
    """The LEVELS quantiles of (weights, log bound) under the posterior with no latent variables."""
    data = plain.PlainData(events, BASIS["shapes"], BASIS["support"], 1, 0, END)
    times, node_weights = data.nodes(order=4)
    at_events, at_nodes = data.stacked(data.events(0), 2), data.stacked(times, 2)
    # The bound has a Gamma posterior given the weights, so only those are drawn: from a wide Student's t.
    random, centre = np.random.default_rng(0), sampled.mean(axis=0)
    noise = random.standard_normal((40_000, 4)) / np.sqrt(random.chisquare(4, (40_000, 1)) / 4)
    weights = centre + noise @ np.linalg.cholesky(1.5 * np.cov(sampled.T)).T
    occupancy = np.concatenate([special.expit(w @ at_nodes.T) @ node_weights for w in np.split(weights, 40)])
    log_shares = special.log_expit(weights @ at_events.T).sum(axis=1) - len(at_events) * np.log(occupancy)
    log_shares -= np.sum(weights @ plain.prior_precision(prior, 2, 2) * weights, axis=1) / 2
    shares = special.softmax(log_shares + 4 * np.log1p((noise**2).sum(axis=1) / 4))
    values = np.column_stack([weights, np.log(random.gamma(len(at_events), 1 / occupancy))])
    return np.quantile(values, LEVELS, axis=0, weights=shares, method="inverted_cdf")


@pytest.mark.parametrize(
    ("prior", "hamiltonian", "sweeps"),
    [("independent", False, 2000), ("independent", True, 600), ("pooled", True, 600)],
)
@pytest.mark.slow
def test_draws_follow_the_posterior(prior, hamiltonian, sweeps):
    # Only a rate that saturates pins the bound down.
    events = Fit.from_parameters([3], [[[-2, 1.5]], [[-1.5, 2]]], basis=BASIS).simulate(END, seed=1)
    fitted = fit(
        events,
        basis=BASIS,
        prior=prior,
        method="gibbs",
        sweeps=sweeps,
        hamiltonian=hamiltonian,
        start=0,
        end=END,
    )
    weights = fitted.chains.weights.reshape(-1, 4)
    draws = np.column_stack([weights, np.log(fitted.chains.upper_bound.ravel())])
    quantiles = by_importance_sampling(events, prior, weights)
    assert fitted.converged
    for level, quantile in zip(LEVELS, quantiles, strict=True):
        # Three standard errors, for an effective sample of 200.
        assert (draws < quantile).mean(axis=0) == pytest.approx(
            level, abs=3 * (level * (1 - level) / 200) ** 0.5
        )


@pytest.fixture(scope="module")
def sampled(table):
    return fit(table, preset="paper-sim", method="gibbs", sweeps=200, chains=3, burn_in=40)


@pytest.mark.slow
def test_the_posterior_answers_from_the_draws(sampled):
    assert sampled.chains.weights.shape == (3, 160, 2, 2, 5)
    assert sampled.weights == pytest.approx(sampled.chains.weights.mean(axis=(0, 1)))
    assert sampled.interval("upper_bound", 0.5).low == pytest.approx(
        np.quantile(sampled.chains.upper_bound, 0.25, axis=(0, 1))
    )
    assert np.isin(sampled.draws(50).upper_bound, sampled.chains.upper_bound).all()
    assert np.linalg.norm(sampled.roots[0, 1, :-1], axis=1) == pytest.approx(
        sampled.chains.weights[:, :, 1, 0].std(axis=(0, 1)), rel=0.01
    )
    assert sampled.r_hat.weights.shape == sampled.effective_size.weights.shape == (2, 2, 5)
    assert sampled.elbo is None


def test_the_corrected_spread_is_near_gibbs_and_plain_mean_field_is_not(sampled, fitted):
    gibbs = sampled.interval("weights").sd
    assert np.median(fitted.interval("weights").sd / gibbs) == pytest.approx(1, abs=0.15)
    assert (fitted.mean_field_sd.weights < gibbs).all()


def test_a_seed_fixes_the_draws_and_chains_differ(table):
    one, same, other = (
        fit(table, preset="paper-sim", method="gibbs", sweeps=12, seed=seed).chains.weights
        for seed in (1, 1, 2)
    )
    assert np.array_equal(one, same)
    assert not np.isin(one, other).any()
    assert not np.isin(one[0], one[1]).any()


def test_short_chains_are_not_converged(table):
    assert not fit(table, preset="paper-sim", method="gibbs", sweeps=12, hamiltonian=False).converged


@pytest.mark.slow
def test_several_realisations_and_a_late_start_are_sampled(truth, table):
    data, span = [table, truth.simulate(200, seed=8)], {"start": [150, 0], "end": [400, 200]}
    sampled = fit(data, preset="paper-sim", method="gibbs", sweeps=60, hamiltonian=False, **span)
    assert sampled.score(data, **span).integral_per_event == pytest.approx(1, abs=0.03)


def test_too_many_latent_points_are_refused_before_any_is_drawn():
    starts = np.cumsum(np.random.default_rng(0).exponential(1e4, 100))
    bursts = {"time": np.sort(np.add.outer(starts, [0, 1e-6, 2e-6, 4e-6]).ravel())}
    with pytest.raises(TooLargeError, match=r"latent points .* use the method mean-field"):
        fit(bursts, method="gibbs", progress=pytest.fail)


def test_mean_field_has_no_chains(fitted):
    with pytest.raises(InputError, match="only a fit by the method gibbs"):
        _ = fitted.r_hat
