"""The baselines' walk, against plain loops and against the processor's own schedule."""

import numpy as np
import pytest

from fsh_stream import evaluate
from fsh_stream.evaluation import linear
from fsh_stream.evaluation.baselines import Setting, decay_rates_for
from fsh_stream.evaluation.run import conclude, timeline_of
from fsh_stream.evaluation.scores import deviance
from tests.core.evaluation.streams import SECOND, clustered, recorded

SMALL = {"window": 400, "refit_every": 300, "drift": False}


@pytest.mark.parametrize(
    "options",
    [
        SMALL,
        {"window": "5m", "refit_every": "3m"},
        {"window": 300, "refit_every": 250, "refit_lag": 0},
        SMALL | {"refit_lag": 1000},
    ],
)
@pytest.mark.slow
def test_the_folds_are_the_processors_own(options):
    recorder = recorded(clustered(700), **options | {"drift": False})
    timeline = timeline_of(recorder)
    folds, events, refits = list(timeline.folds(recorder.config))[1:], timeline.events, recorder.log.refits
    assert len(refits) >= 3 and len(folds) - len(refits) in (0, 1)
    for fold, refit in zip(folds, refits, strict=False):
        assert (events[fold.last], events[fold.start]) == (refit.started_events, refit.effect_events)
        # The processor's first window opens with the first event, which it does not count.
        assert events[fold.last] - events[fold.first] == refit.window_events + (fold.first == 0)


def test_the_baselines_match_a_plain_walk():
    messages = clustered(600, seed=1)
    recorder = recorded(messages, **SMALL, horizon="2s")
    evaluation, timeline = conclude(recorder), timeline_of(recorder)
    folds = list(timeline.folds(recorder.config))
    rates = decay_rates_for(Setting(recorder.config, timeline, None, False, 32), folds)
    seconds = np.array([message["ts"] for message in messages]) / SECOND
    types = np.array([message["type"] == "b" for message in messages], int)

    def decays(time):
        return [
            np.exp(-np.outer(time - seconds[(seconds < time) & (types == source)], rates))
            for source in (0, 1)
        ]

    def features(time):
        return np.concatenate([[1], *(rates * one.sum(axis=0) for one in decays(time))])

    def integrals_to(time):
        return np.concatenate([[time], *((1 - one).sum(axis=0) for one in decays(time))])

    fold = folds[-3]
    window = np.arange(fold.first, fold.last)  # instant n is event n - 1
    integrals = integrals_to(seconds[fold.last - 1]) - integrals_to(seconds[fold.first - 1])
    design = np.array([features(time) for time in seconds[window]])
    hawkes = np.array(
        [linear.maximise_likelihood(design[types[window] == index], integrals) for index in (0, 1)]
    )
    poisson = np.zeros_like(hawkes)
    poisson[:, 0] = (np.bincount(types[window]) + 0.5) / integrals[0]
    forecasts = evaluation.horizons[0]
    ticks = range(*np.searchsorted(forecasts.ts / SECOND, seconds[[fold.start - 1, fold.stop - 1]]))
    assert fold.first > 0 and len(ticks) > 50
    for name, weights in (("linear-hawkes", hawkes), ("poisson", poisson)):
        for event in range(fold.start, fold.stop, 7):
            now, own_before = seconds[event], seconds[:event][types[:event] == types[event]][-1]
            integral = (weights @ (integrals_to(now) - integrals_to(seconds[event - 1]))).sum()
            plain = np.log(weights[types[event]] @ features(now)) - integral
            assert evaluation.loglik[name][event] == pytest.approx(plain, abs=0.01)
            if own_before >= seconds[fold.start - 1]:
                residual = weights[types[event]] @ (integrals_to(now) - integrals_to(own_before))
                assert evaluation.residuals[name][event] == pytest.approx(residual, abs=0.01)
        for tick in ticks[::9]:
            now = features(forecasts.ts[tick] / SECOND)
            count, hazard = (
                (make(weights, rates, 2.0) @ now).sum()
                for make in (linear.mean_counts, linear.quiet_integrals)
            )
            assert forecasts.expected[name][tick] == pytest.approx(count, rel=0.005)
            assert forecasts.p_any[name][tick] == pytest.approx(1 - np.exp(-hazard), rel=0.005)


def test_before_the_first_fit_all_models_have_the_same_running_rates():
    evaluation = evaluate(clustered(80), horizon="1s")
    forecasts = evaluation.horizons[0]
    for name in ("linear-hawkes", "poisson"):
        np.testing.assert_allclose(evaluation.loglik[name], evaluation.loglik["fs-hawkes"], atol=1e-4)
        np.testing.assert_allclose(forecasts.p_any[name], forecasts.p_any["fs-hawkes"], atol=1e-4)


def test_no_baseline_sees_the_future():
    messages = clustered(700, seed=2)
    whole, part = evaluate(messages, **SMALL), evaluate(messages[:1000], **SMALL)
    for name in ("fs-hawkes", "linear-hawkes", "poisson"):
        np.testing.assert_allclose(part.loglik[name], whole.loglik[name][:1000], atol=1e-9)
        expected = part.horizons[0].expected[name]
        np.testing.assert_allclose(expected, whole.horizons[0].expected[name][: len(expected)], rtol=1e-9)


def test_a_type_that_comes_late_costs_the_baselines_no_more_than_the_model():
    messages = clustered(500)
    for message in messages[650::3]:
        message["type"] = "late"
    evaluation = evaluate(messages, **SMALL)
    before_its_fit = np.flatnonzero(evaluation.event_types == 2)[:20]
    late = {name: loglik[before_its_fit].mean() for name, loglik in evaluation.loglik.items()}
    assert late["linear-hawkes"] == pytest.approx(late["fs-hawkes"], abs=0.3)


def test_the_exponential_average_is_the_plain_one_at_its_best_half_life():
    # The rate switches every 100 s, so the best half-life is neither very short nor very long.
    random = np.random.default_rng(0)
    seconds = np.sort(
        np.concatenate([random.uniform(0, 100, 60 if part % 2 else 400) + 100 * part for part in range(6)])
    )
    forecasts = evaluate({"ts": (seconds * SECOND).astype(np.int64)}, score_from=300).horizons[0]
    lags = forecasts.ts[:, None] / SECOND - seconds

    def plain(half_life):
        weights = np.where(lags >= 0, np.exp2(-np.abs(lags) / half_life), 0)
        return weights.sum(axis=1) * np.log(2) / half_life

    best = forecasts.half_lives["count"]
    np.testing.assert_allclose(forecasts.expected["ewma"], plain(best), rtol=1e-3)
    losses = [deviance(forecasts.observed, plain(best * factor)).mean() for factor in (1, 0.3, 0.8, 1.25, 3)]
    assert losses[0] == min(losses)

    ages = forecasts.ts[-1] / SECOND - 1 - forecasts.ts[:-1] / SECOND
    weights = np.exp2(-ages / forecasts.half_lives["p_any"])
    assert forecasts.p_any["ewma"][-1] == pytest.approx(
        np.average(forecasts.observed[:-1] > 0, weights=weights), abs=1e-4
    )
