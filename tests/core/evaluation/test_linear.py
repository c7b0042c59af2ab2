import numpy as np
import pytest
from scipy.optimize import minimize

from fsh_stream.evaluation import linear
from fsh_stream.evaluation.run import timeline_of
from tests.core.evaluation.streams import SECOND, clustered, recorded

RATES = np.array([100.0, 10.0, 0.5])


@pytest.fixture(scope="module")
def timeline():
    return timeline_of(recorded(clustered(90, tick=10**7)))


def test_features_are_the_sums_over_earlier_instants(timeline, monkeypatch):
    monkeypatch.setattr(linear, "PIECE", 37)
    pieces = list(linear.FeatureWalk(timeline, RATES).walk(len(timeline) - 1))
    closing, integrals = (
        np.vstack([getattr(one, name) for one in pieces]) for name in ("closing", "integrals")
    )
    seconds = timeline.ts / SECOND
    assert (timeline.arrivals == 2).any() and timeline.last_ticks[-2] == 0.01
    for gap in range(len(timeline) - 1):
        values, masses = [1.0], [seconds[gap + 1] - seconds[gap]]
        for source in range(2):
            past = np.repeat(seconds[: gap + 1], timeline.arrivals[: gap + 1, source])
            for rate in RATES:
                opens, closes = (np.exp(-rate * (seconds[end] - past)).sum() for end in (gap, gap + 1))
                tick = timeline.last_ticks[gap + 1]
                values.append(closes * np.expm1(rate * tick) / tick if tick else rate * closes)
                masses.append(opens - closes)
        np.testing.assert_allclose(closing[gap], values, rtol=1e-8, atol=1e-12)
        np.testing.assert_allclose(integrals[gap], masses, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("start", [None, np.array([1e-9, 0, 0, 50, 0, 0, 0])])
@pytest.mark.parametrize("target", [0, 1])
def test_the_fit_is_the_maximum_that_a_general_optimiser_finds(timeline, target, start):
    (piece,) = linear.FeatureWalk(timeline, RATES).walk(len(timeline) - 1)
    features = np.repeat(piece.closing, timeline.arrivals[1:, target], axis=0)
    integrals = piece.integrals.sum(axis=0)

    def loss(weights):
        return integrals @ weights - np.log(features @ weights).sum() - 0.5 * np.log(weights[0])

    best = minimize(loss, np.full(7, 0.1), bounds=[(1e-9, None)] + [(0, None)] * 6, tol=1e-14)
    weights = linear.maximise_likelihood(features, integrals, start)
    assert (weights >= 0).all()
    assert loss(weights) == pytest.approx(best.fun, abs=1e-3)


def test_a_source_without_events_gets_no_weight():
    weights = linear.maximise_likelihood(np.tile([1.0, 0.0], (10, 1)), np.array([5.0, 0.0]))
    assert weights == pytest.approx([10.5 / 5, 0])


def test_mean_counts_match_the_closed_form_of_one_exponential():
    base, offspring, decay, excess, seconds = 0.4, 0.7, 3.0, 5.0, 2.0
    settled, relaxation = base / (1 - offspring), decay * (1 - offspring)
    now = base + offspring * excess
    exact = settled * seconds + (now - settled) * -np.expm1(-relaxation * seconds) / relaxation
    counts = linear.mean_counts(np.array([[base, offspring]]), np.array([decay]), seconds)
    assert counts @ [1, excess] == pytest.approx([exact])


def test_mean_counts_match_a_branching_simulation_on_stiff_scales():
    rates, seconds, paths = np.array([1e6, 2.0]), 1.5, 40_000
    weights = np.array([[0.5, 0.3, 0.1, 0.0, 0.2], [0.2, 0.1, 0.4, 0.2, 0.0]])
    random, counts = np.random.default_rng(0), np.zeros(2)
    generation = [
        (index, random.uniform(0, seconds, random.poisson(weights[index, 0] * seconds * paths)))
        for index in (0, 1)
    ]
    # Each path starts just after one event of type 0.
    generation.append((0, np.zeros(paths)))
    counts[0] -= paths
    while generation:
        source, times = generation.pop()
        counts[source] += len(times)
        for target, scale in np.ndindex(2, 2):
            children = np.repeat(times, random.poisson(weights[target, 1 + 2 * source + scale], len(times)))
            children = children + random.exponential(1 / rates[scale], len(children))
            if (children < seconds).any():
                generation.append((target, children[children < seconds]))
    features = np.array([1, *rates, 0, 0])
    expected = linear.mean_counts(weights, rates, seconds) @ features
    assert expected == pytest.approx(counts / paths, rel=0.02)
    assert (expected > 1.5 * linear.quiet_integrals(weights, rates, seconds) @ features).all()
