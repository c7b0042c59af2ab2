"""No model may gain from the lattice of a coarse clock, and every row of an event table counts."""

import numpy as np
import pytest
from scipy.special import gammaln
from scipy.stats import poisson

from fsh_stream import Processor, evaluate, fit
from fsh_stream.model.clock import find_tick

DAY, HOUR = 86_400 * 10**9, 3_600 * 10**9
COUNTS = np.random.default_rng(0).poisson(3, 2000)
DATES = {"ts": np.repeat(np.arange(10_000, 12_000), COUNTS) * DAY}


def test_dates_alone_give_the_right_chance_count_and_gain():
    evaluation = evaluate(DATES, horizon="1d", every="1d", score_from=500)
    scores, ahead = evaluation.to_dict(), evaluation.horizons[0]
    assert scores["events"] == COUNTS.sum()
    assert ahead.p_any["fs-hawkes"].mean() == pytest.approx(0.95, abs=0.01)
    assert ahead.expected["fs-hawkes"].mean() == pytest.approx(3, rel=0.03)
    for baseline in ("poisson", "linear-hawkes"):
        assert scores["gains"][baseline]["loglik_per_event"]["mean"] == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("options", [{}, {"basis": {"shapes": [[8, 8, -1], [8, 8, 0]], "support": 4}}])
def test_a_batch_fit_scores_dates_as_poisson_counts(options):
    score = fit(DATES, time_unit="d", **options).score(DATES)
    expected = (poisson.logpmf(COUNTS, COUNTS.mean()) + gammaln(COUNTS + 1)).sum() / COUNTS.sum()
    assert score.events == COUNTS.sum()
    assert score.loglik_per_event == pytest.approx(expected, abs=0.005)


def test_hundreds_of_events_to_a_tick_give_their_rate():
    processor = Processor(time_unit="d")
    processor.learn_many({"ts": np.repeat(np.arange(30), np.random.default_rng(0).poisson(400, 30)) * DAY})
    assert processor.summary()["failed_refits"] == 0
    assert processor.predict_one(processor.last_ts + DAY // 2).intensity["event"] == pytest.approx(
        400, rel=0.05
    )


@pytest.mark.slow
def test_a_book_in_milliseconds_gains_nothing_and_keeps_its_rate():
    random, count, rate = np.random.default_rng(0), 12_000, 200
    times, sides = (
        np.cumsum(random.exponential(500 / rate, count)).astype(int),
        random.integers(2, size=count),
    )
    sizes = {"bid_size": 1e6 + np.cumsum(sides), "ask_size": 1e6 + np.cumsum(1 - sides)}
    quotes = {"ts": times * 10**6, "bid_price": np.full(count, 9.0), "ask_price": np.full(count, 9.1)} | sizes
    evaluation = evaluate(quotes, horizon="2ms", every="10ms", score_from=4000)
    scores = evaluation.to_dict()
    assert scores["gains"]["poisson"]["loglik_per_event"]["mean"] == pytest.approx(0, abs=0.005)
    assert scores["integral_per_event"] == pytest.approx(1, abs=0.03)
    assert evaluation.horizons[0].p_any["fs-hawkes"].mean() == pytest.approx(
        -np.expm1(-rate * 0.004), abs=0.02
    )
    assert scores["models"]["poisson"]["count_ratio"] == pytest.approx(1, abs=0.05)


def test_the_tick_survives_daylight_saving_and_stray_stamps():
    gaps = np.random.default_rng(0).integers(1, 4, 400) * DAY
    gaps[::90] += HOUR
    gaps[17] += 12_345
    assert find_tick(gaps) == DAY
    assert find_tick(gaps[:10]) == 0
