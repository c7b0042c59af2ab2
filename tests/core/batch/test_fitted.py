from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from fsh_stream import CheckpointError, ConfigError, Fit, InputError, Processor, fit
from fsh_stream.batch.fitted import KIND, VERSION
from fsh_stream.market import simulated_market
from fsh_stream.storage import envelope

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_beta_influence_is_the_weighted_basis(truth):
    lags = np.array([3.0, 0.5, 1.0, 7.0])
    shapes = [stats.beta.pdf(lags, 50, 50, loc=shift, scale=6) for shift in (-2, 0)]
    assert truth.influence(lags).mean == pytest.approx(truth.weights[..., 1:].reshape(2, 2, 2, 2) @ shapes)
    assert truth.influence().lags[-1] == 6


def test_multiscale_influence_is_what_a_lone_event_does(table):
    fitted, lags = fit(table, time_unit="ms"), np.array([0.01, 1.0, 30.0])
    rates = fitted.intensity({"time": [0], "type": ["1"], "state": [1]}, lags).mean
    change = special.logit(rates / fitted.upper_bound) - fitted.base_activation[1]
    assert fitted.influence(lags).mean[1, :, 1] == pytest.approx(change.T, abs=1e-6)


@pytest.mark.parametrize("prior", ["independent", "pooled"])
def test_intervals_and_bands_agree_with_the_draws(table, prior):
    fitted = fit(table, preset="paper-sim", prior=prior)
    draws = fitted.draws(20_000, seed=1)
    named = draws._asdict() | {"base_activation": draws.weights[..., 0]}
    for name, values in named.items():
        _, sd, low, high = fitted.interval(name, 0.8)
        assert ((low < values) & (values < high)).mean(axis=0) == pytest.approx(0.8, abs=0.015)
        assert values.std(axis=0) == pytest.approx(sd, rel=0.05)
    curves = draws.weights[..., 1:].reshape(-1, 2, 2, 2, 2) @ stats.beta.pdf(1.2, 50, 50, [-2, 0], 6)
    assert np.quantile(curves, 0.95, axis=0) == pytest.approx(fitted.influence(1.2).high[..., 0], abs=0.02)
    between_states = np.corrcoef(draws.weights[:, 0, 0, 1], draws.weights[:, 1, 0, 1])[0, 1]
    assert (between_states > 0.9) == (prior == "pooled")


def test_bad_questions_are_refused(fitted):
    for ask, cause in [
        (lambda: fitted.interval("phi"), "not a parameter"),
        (lambda: fitted.interval("weights", 90), "between 0 and 1"),
        (lambda: fitted.influence([-1]), "not negative"),
        (lambda: fitted.draws(0), "at least 1"),
    ]:
        with pytest.raises(InputError, match=cause):
            ask()


@pytest.mark.parametrize("options", [{}, {"preset": "paper-sim", "method": "gibbs", "sweeps": 20}])
def test_a_saved_fit_is_the_same_fit(table, options):
    fitted = fit(table, time_unit="ms", **options)
    loaded = Fit.from_bytes(fitted.to_bytes())
    assert loaded.to_bytes() == fitted.to_bytes()
    assert (loaded.score(table), loaded.elbo, loaded.config) == (
        fitted.score(table),
        fitted.elbo,
        fitted.config,
    )
    assert np.array_equal(loaded.draws(5).weights, fitted.draws(5).weights)


def test_damaged_newer_and_foreign_bytes_are_refused(fitted):
    saved = fitted.to_bytes()
    for data, cause in [
        (saved[:-9], "damaged"),
        (envelope.pack(KIND, VERSION + 1, {}, {}), "upgrade"),
        (envelope.pack(KIND, VERSION, {}, {}), "do not fit together"),
        (Processor().to_bytes(), "checkpoint, not a saved fit"),
    ]:
        with pytest.raises(CheckpointError, match=cause):
            Fit.from_bytes(data)


@pytest.mark.parametrize("name", ["beta", "multiscale"])
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_fit_saved_in_each_format_opens_and_goes_on(table, name, version):
    saved = Fit.from_bytes((FIXTURES / f"{name}-v{version}.fit").read_bytes())
    assert saved.score(table).integral_per_event == pytest.approx(1, abs=0.15)
    processor = Processor(window=150, start=saved, **saved.options())  # so that refits take over
    assert processor.predict_one().warm
    processor.learn_many(table)
    assert processor.summary()["refits"] > 0
    assert processor.summary()["integral_per_event"] == pytest.approx(1, abs=0.15)


def test_a_processors_fit_can_be_kept():
    processor, quotes = Processor(bins=2), simulated_market(600)
    with pytest.raises(InputError, match="no fit yet"):
        Fit.from_processor(processor)
    processor.learn_many(quotes)
    kept = Fit.from_bytes(Fit.from_processor(processor).to_bytes())
    at = processor.last_ts + 1000
    rates = kept.intensity(quotes, np.array([at], "M8[ns]")).mean[0]
    assert rates == pytest.approx(list(processor.predict_one(at).intensity.values()), rel=1e-6)


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"upper_bound": [2, 0]}, "above 0"),
        ({"weights": np.zeros((1, 2, 4))}, r"\(any, 2, 5\), but has the shape \(1, 2, 4\)"),
        ({"weights": [[[np.nan] * 5] * 2]}, "finite"),
        ({"weights": [[1], [1, 2]]}, "array of numbers"),
        ({"transitions": [[[0.5]], [[1]]]}, "sum to 1"),
        ({"preset": None}, "need a basis"),
    ],
)
def test_bad_parameters_are_named(changed, cause):
    with pytest.raises(ConfigError, match=cause):
        Fit.from_parameters(
            **{"upper_bound": [2, 2], "weights": np.zeros((1, 2, 5)), "preset": "paper-sim"} | changed
        )
