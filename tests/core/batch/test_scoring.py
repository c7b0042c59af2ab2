from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from fsh_stream import Fit, InputError, Processor, fit
from fsh_stream.batch.presets import PRESETS
from fsh_stream.diagnostics import ks_test
from fsh_stream.market import simulated_market
from tests.core.batch import plain


def with_jumps():
    basis = {"shapes": [(1, 1, 0), (1, 1, -1.9), (1, 3, 0.5), (20, 20, 1)], "support": 2}
    return Fit.from_parameters([20], [[[-3, -1, 5, 1, -1]]], basis=basis)


@pytest.mark.parametrize("name", [*PRESETS, "jumps"])
@pytest.mark.slow
def test_scores_match_adaptive_quadrature(name):
    model = with_jumps() if name == "jumps" else Fit.from_preset(name)
    events, basis = model.simulate(events=150, seed=2), model.config.basis
    data = plain.PlainData(events, basis.shapes, basis.support, len(model.types), *events["time"][[0, -1]])
    expected = data.loglik(model.upper_bound, model.weights) / 150
    assert model.score(events).loglik_per_event == pytest.approx(expected, abs=1e-5)

    processor = Processor(start=model, **model.options())
    processor.learn_many(events)
    assert processor.summary()["loglik_per_event"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_multiscale_scores_match_adaptive_quadrature():
    events = Fit.from_preset("paper-intc").simulate(events=400, seed=1)
    fitted, times = fit(events, time_unit="ms"), events["ts"]
    spans = np.log1p(np.diff(times))

    def rates(share):
        ages = np.maximum(np.round(np.expm1(share * spans)), 1).astype(np.int64)
        at = (times[:-1] + ages).astype("M8[ns]")
        return fitted.intensity(events, at).mean.sum(axis=1) @ (np.exp(share * spans) * spans) / 1e6

    expected = integrate.quad(rates, 0, 1, epsabs=0.02, epsrel=0)[0] / 400
    assert fitted.score(events).integral_per_event == pytest.approx(expected, abs=2e-4)


def test_start_and_end_bound_the_score_and_keep_the_history(truth, table):
    basis, part = truth.config.basis, {name: column[:200] for name, column in table.items()}
    data = plain.PlainData(part, basis.shapes, basis.support, 2, 20.25, 40.5)
    score = truth.score(table, start=20.25, end=40.5)
    assert score.loglik == pytest.approx(data.loglik(truth.upper_bound, truth.weights), abs=1e-4)
    assert score.events == len(data.events(0)) + len(data.events(1))


@pytest.mark.parametrize("options", [{}, {"preset": "paper-sim"}])
def test_scores_of_two_parts_add_up(table, options):
    fitted = fit(table, **options)
    parts = fitted.score(table, start=-5, end=123.4), fitted.score(table, start=123.4, end=420)
    assert sum(part.loglik for part in parts) == pytest.approx(
        fitted.score(table, start=-5, end=420).loglik, abs=1e-3
    )


def test_transitions_are_scored_apart(truth):
    events = {"time": [1, 2, 3], "type": [0, 1, 0], "state": [0, 1, 1]}
    assert truth.score(events).transition_loglik == pytest.approx(np.log(0.99 * 0.01 * 0.99))


def test_intensity_is_the_equation_and_sees_only_the_past(truth, table):
    basis = truth.config.basis
    data = plain.PlainData(table, basis.shapes, basis.support, 2, 0, 400)
    at = np.array([300.5, -1, *table["time"][:50], 7.25, 500])
    found = truth.intensity(table, at)
    assert found.mean == pytest.approx(data.rates(at, truth.upper_bound, truth.weights), rel=1e-7)
    assert np.array_equal(found.low, found.high)
    assert np.array_equal(truth.intensity(table).mean[:50], found.mean[2:52])


@pytest.mark.parametrize("scheme", ["sides", "moves"])
@pytest.mark.slow
def test_a_fit_starts_a_processor_that_agrees_with_it(scheme):
    fitted, later = fit(simulated_market(1500), scheme=scheme, bins=3), simulated_market(150, seed=1)
    processor = Processor(start=Fit.from_bytes(fitted.to_bytes()), **fitted.options())
    processor.learn_many(later[:1])
    assert processor.predict_one().warm
    processor.learn_many(later[1:])
    at = processor.last_ts + 10**6
    forecast, band = processor.predict_one(at), fitted.intensity(later, np.array([at], "M8[ns]"))
    shown = (forecast.intensity, forecast.intensity_low, forecast.intensity_high)
    for own, rates in zip(band[1:], shown, strict=True):
        assert list(rates) == list(fitted.types)
        for index in np.flatnonzero(fitted.upper_bound):
            assert rates[fitted.types[index]] == pytest.approx(own[0, index], rel=1e-4)
    if scheme == "sides":
        score = fitted.score(later).loglik_per_event
        assert processor.summary()["loglik_per_event"] == pytest.approx(score, abs=1e-3)


def test_residuals_pass_under_the_truth_and_fail_under_another_model(truth):
    events = truth.simulate(2000, seed=5)
    wrong = replace(truth, mean=truth.mean * 0.5)
    for name in truth.types:
        residuals = truth.residuals(events, start=0)[name]
        assert len(residuals) == np.count_nonzero(events["type"] == name)
        assert ks_test(residuals).p_value > 0.01
        assert ks_test(wrong.residuals(events)[name]).p_value < 0.01


def test_an_unknown_type_is_refused_and_an_unknown_state_is_not(fitted):
    with pytest.raises(InputError, match="the type 'x' is not one of the fit's"):
        fitted.score({"time": [1, 2], "type": ["0", "x"]})
    rates = fitted.intensity({"time": [1], "type": ["0"], "state": ["new"]}, 2).mean
    assert rates[0] == pytest.approx(fitted.upper_bound / 2)  # the prior's mean
