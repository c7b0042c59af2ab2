"""Scores and forecasts against numerical integration of `predict_one`."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, simpson

from fsh_connectors.feeds import read_messages
from fsh_stream import Processor
from fsh_stream.market import simulated_market
from tests.core.streams import SECOND, SMALL, poisson, quote, random_quotes

BETA = {"basis": {"shapes": [(2, 5, 0), (8, 8, 0)], "support": 0.5}, "prior": "independent"}


def rates_along(processor, start, end, points=81):
    """Seconds after `start`, even in their logarithm, and [point, type] rates there."""
    ages = np.unique(np.round(np.expm1(np.linspace(0, np.log1p((end - start) / 300), points)) * 300))
    rates = [list(processor.predict_one(start + int(age)).intensity.values()) for age in ages]
    return ages / SECOND, np.array(rates)


def plain_loglik(processor, messages, points=81, tick=0):
    """Per event. Each is scored before it is learned, with the rates from before its instant."""
    logs = integral = tail = 0.0
    events = processor.summary()["events"]
    for message in messages:
        if message["ts"] > processor.last_ts:
            seconds, rates = rates_along(processor, processor.last_ts, message["ts"], points)
            tail += simpson(rates.sum(axis=1), x=seconds)
            scores = np.log(rates[-1])
            if tick:  # a book's merged event: the chance of one or more, in place of the tick's integral
                times = [message["ts"] - tick + tick * n // 20 for n in range(21)]
                within = [list(processor.predict_one(ts).intensity.values()) for ts in times]
                masses = simpson(within, dx=tick / 20 / SECOND, axis=0)
                scores = np.log(-np.expm1(-masses) / (tick / SECOND)) + masses
        before = processor.summary()["events_by_type"]
        processor.learn_one(message)
        counts = np.subtract(list(processor.summary()["events_by_type"].values()), list(before.values()))
        if counts.any():
            logs, integral, tail = logs + counts @ scores, integral + tail, 0.0
    return (logs - integral) / (processor.summary()["events"] - events)


def assert_scores_agree(messages, warm, points=81, tick=0, **options):
    while messages[warm]["ts"] == messages[warm - 1]["ts"] or messages[warm - 1] == messages[warm - 2]:
        warm += 1
    learned = Processor(**options)
    learned.learn_many(messages[:warm])
    processor = Processor(score_from=learned.summary()["events"], **options)
    processor.learn_many(messages)
    expected = plain_loglik(learned, messages[warm:], points, tick)
    assert processor.summary()["loglik_per_event"] == pytest.approx(expected, abs=5e-4)


@pytest.mark.slow
def test_the_score_is_the_likelihood_across_the_first_fit():
    assert_scores_agree(list(simulated_market(420).to_dicts()), 2)


@pytest.mark.slow
def test_the_score_is_the_likelihood_with_ties_and_a_coarse_clock():
    assert_scores_agree(random_quotes(1500, tick=10**6), 1100, tick=10**6, scheme="flow", **SMALL)


@pytest.mark.slow
def test_the_score_is_the_likelihood_with_beta_features():
    assert_scores_agree(list(poisson([(4, 2)], [700]).to_dicts()), 600, points=601, **BETA)


def test_the_score_is_the_likelihood_on_a_real_day(data):
    day = read_messages(data / "lobster" / "AAPL_2012-06-21_34200000_57600000_message_1.csv")
    assert_scores_agree([one for one in day[:11_000].to_dicts() if "kind" not in one], 8000)


def test_the_time_unit_scales_rates_and_scores_of_events_but_not_of_books():
    found = {}
    for unit in ("s", "ms"):
        events, book = (Processor(time_unit=unit, score_from=500) for _ in range(2))
        events.learn_many(poisson([(4, 2)], [900]))
        book.learn_many(random_quotes(900))
        found[unit] = (
            events.predict_one().intensity["a"],
            events.summary()["loglik_per_event"],
            book.summary(),
        )
    assert found["ms"][0] == pytest.approx(found["s"][0] / 1000)
    assert found["ms"][1] == pytest.approx(found["s"][1] - np.log(1000))
    assert found["ms"][2] == found["s"][2]


@pytest.mark.parametrize("wait", [0, 40_000, SECOND])
@pytest.mark.slow
def test_the_chances_follow_from_the_intensity(wait):
    processor = Processor(horizon=["3ms", "2s"])
    processor.learn_many(simulated_market(3000))
    at = processor.last_ts + wait
    for horizon in processor.predict_one(at).horizons:
        seconds, rates = rates_along(processor, at, at + round(horizon.seconds * SECOND), 801)
        survival = np.exp(-cumulative_simpson(rates.sum(axis=1), x=seconds, initial=0))
        assert horizon.p_any == pytest.approx(1 - survival[-1], abs=1e-4)
        first = simpson(rates * survival[:, None], x=seconds, axis=0)
        assert list(horizon.p_first.values()) == pytest.approx(first, abs=3e-4)
        assert all(horizon.expected[name] >= chance for name, chance in horizon.p_first.items())


def test_a_move_of_the_mid_price_is_no_event_of_its_own_for_the_chances():
    by_scheme = {scheme: Processor(scheme=scheme, horizon="20ms") for scheme in ("flow", "moves")}
    for processor in by_scheme.values():
        processor.learn_many([quote(n * 10**8, bid_price=10 - n / 100) for n in range(100)])
    flow, moves = (processor.predict_one().horizons[0] for processor in by_scheme.values())
    assert moves.p_any == flow.p_any
    assert sum(moves.p_first.values()) == pytest.approx(moves.p_any)
    assert moves.p_first["mid_down"] > 0.9 * moves.p_any


def test_a_poisson_stream_gets_its_rates_chances_and_counts():
    processor = Processor(horizon=["100ms", "10s"])
    processor.learn_many(poisson([(4, 2)], [9000]))
    forecast = processor.predict_one(processor.last_ts + 10**8)
    assert forecast.intensity == pytest.approx({"a": 4, "b": 2}, rel=0.1)
    for name, rate in forecast.intensity.items():
        assert forecast.intensity_low[name] < rate < forecast.intensity_high[name]
    short, long = forecast.horizons
    assert short.p_any == pytest.approx(1 - np.exp(-0.6), rel=0.1)
    assert short.expected == pytest.approx({"a": 0.4, "b": 0.2}, rel=0.1)
    assert long.expected == pytest.approx({"a": 40, "b": 20}, rel=0.1)


def test_the_expected_counts_follow_the_state():
    """Both states have one rate of all events, so that only the state tells which type is to come."""
    random, count = np.random.default_rng(0), 9000
    states = np.cumsum(random.random(count) < 0.2) % 2
    types = random.random(count) < np.where(np.roll(states, 1), 0.9, 0.1)
    processor = Processor(horizon="300ms")
    processor.learn_many(
        {
            "ts": np.cumsum(random.exponential(SECOND / 10, count)).astype(int),
            "type": 1 * types,
            "state": states,
        }
    )
    for state in (0, 1):
        twin = Processor.from_bytes(processor.to_bytes())
        twin.learn_one({"ts": twin.last_ts + SECOND // 10, "type": 0, "state": state})
        (horizon,) = twin.predict_one().horizons
        followers = {name: count - horizon.p_first[name] for name, count in horizon.expected.items()}
        assert followers[str(state)] > 1.4 * followers[str(1 - state)]


@pytest.mark.parametrize(("symbol", "least"), [("AMZN", 1.965), ("AAPL", 2.28)])
@pytest.mark.parametrize("book_features", [True, False])
def test_the_real_days_score_above_their_marks(data, symbol, least, book_features):
    processor = Processor(score_from=4000, book_features=book_features)
    processor.learn_many(
        read_messages(data / "lobster" / f"{symbol}_2012-06-21_34200000_57600000_message_1.csv")
    )
    summary = processor.summary()
    assert summary["loglik_per_event"] >= least
    assert 0.95 <= summary["integral_per_event"] <= 1.05
    assert summary["failed_refits"] == 0
