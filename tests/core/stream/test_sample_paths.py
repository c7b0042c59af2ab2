from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from fsh_connectors.feeds import read_messages
from fsh_stream import InputError, Processor
from fsh_stream.market import simulated_market
from tests.core.streams import SECOND, assert_same_columns, poisson


@pytest.fixture(scope="module")
def market():
    processor = Processor(horizon="200ms")
    processor.learn_many(simulated_market(9000))
    return processor


def test_paths_repeat_with_their_seed_and_stay_within_the_horizon(market):
    at = market.last_ts + 1000
    paths = market.sample_paths("2s", 20, at=at)
    assert_same_columns(market.sample_paths("2s", 20, at=at, seed=0), paths)
    assert not np.array_equal(market.sample_paths("2s", 20, at=at, seed=1)["ts"], paths["ts"])
    assert ((paths["ts"] > at) & (paths["ts"] <= at + 2 * SECOND)).all()
    assert (np.diff(paths["ts"])[np.diff(paths["path"]) == 0] > 0).all()
    assert set(paths["type"]) == {"bid", "ask"}


def test_paths_agree_with_the_forecast(market):
    at, count = market.last_ts + 10**7, 4000
    (horizon,), paths = market.predict_one(at).horizons, market.sample_paths("200ms", count, at=at)
    firsts = paths["type"][np.unique(paths["path"], return_index=True)[1]]
    for name, chance in horizon.p_first.items():
        assert (firsts == name).sum() / count == pytest.approx(chance, abs=0.03)
        assert (paths["type"] == name).sum() / count == pytest.approx(horizon.expected[name], rel=0.25)


@pytest.mark.slow
def test_a_books_paths_lie_on_its_coarse_clock_and_hold_as_many_events():
    quotes, tick = simulated_market(9000), SECOND // 10
    quotes.records["ts"] -= quotes.records["ts"] % tick
    processor = Processor()
    processor.learn_many(quotes)
    paths = processor.sample_paths("5m", 20)
    assert not (paths["ts"] % tick).any() and (np.diff(paths["ts"]) == 0).any()
    rate = processor.summary()["events"] / np.ptp(quotes.records["ts"]) * SECOND
    assert len(paths["ts"]) / 20 == pytest.approx(300 * rate, rel=0.2)


@pytest.mark.slow
def test_five_minutes_of_a_real_book_hold_about_the_events_that_came(data):
    messages = read_messages(data / "lobster/AAPL_2012-06-21_34200000_57600000_message_1.csv")
    processor, times, simulated = Processor(), messages.records["ts"], []
    starts = np.searchsorted(times, np.arange(times[10_000], times[-1], 300 * SECOND))
    processor.learn_many(messages[: starts[0]])
    before = processor.summary()["events"]
    for start, stop in pairwise(starts):
        simulated.append(len(processor.sample_paths("5m", 2, seed=int(start), max_events=30_000)["ts"]) / 2)
        processor.learn_many(messages[start:stop])
    assert 0.75 < sum(simulated) / (processor.summary()["events"] - before) < 1.33


def test_quantiles_of_a_poisson_stream_are_poissons():
    processor = Processor()
    processor.learn_many(poisson([(4, 2)], [9000]))
    levels = (0.05, 0.5, 0.95)
    found = processor.count_quantiles("10s", levels)
    for counts, mean in ((found["total"], 60), (found["by_type"]["b"], 20)):
        assert list(counts) == list(levels)
        assert list(counts.values()) == pytest.approx(stats.poisson.ppf(levels, mean), abs=4)


def test_there_are_paths_before_any_message_and_none_in_a_halt():
    processor = Processor()
    assert len(processor.sample_paths("10s")["ts"]) > 0
    processor.learn_one({"ts": 5, "kind": "halt"})
    assert processor.count_quantiles("10s")["total"] == {0.05: 0, 0.5: 0, 0.95: 0}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"horizon": "1h", "max_events": 100}, "passed the cap of 100 events"),
        ({"horizon": 5}, "is not a duration"),
        ({"paths": 0}, "paths must be"),
        ({"seed": -1}, "seed must be"),
        ({"quantiles": [95]}, "quantiles must lie"),
    ],
)
def test_a_bad_request_is_refused(market, options, cause):
    with pytest.raises(InputError, match=cause):
        market.count_quantiles(**options)


@pytest.mark.slow
def test_the_wait_for_the_next_event_inverts_p_any(market):
    at = market.last_ts + 10**7
    (horizon,) = market.predict_one(at).horizons
    waits = market.time_to_next((0, horizon.p_any, 1), at=at)
    assert list(waits.values()) == pytest.approx([0, 0.2, np.inf], rel=2e-3)


def test_the_wait_of_a_poisson_stream_is_exponential_and_in_the_time_unit():
    processor = Processor(time_unit="ms")
    processor.learn_many(poisson([(4, 2)], [3000]))
    assert processor.time_to_next() == pytest.approx(
        {q: -np.log(1 - q) / 0.006 for q in (0.5, 0.9)}, rel=0.15
    )
    with pytest.raises(InputError, match="quantiles must lie"):
        processor.time_to_next("median")
    processor.learn_one({"ts": processor.last_ts, "kind": "halt"})
    assert processor.time_to_next(0.5) == {0.5: np.inf}
