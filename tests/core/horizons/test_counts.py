import numpy as np
import pytest
from scipy import stats

from fsh_stream import Processor
from fsh_stream.market import simulated_market
from tests.core.streams import SECOND, START, emitted, poisson, quote

HOUR = 3600 * SECOND
DAY = 24 * HOUR


def counts_after(times, at, horizon):
    return np.searchsorted(times, at + horizon, "right") - np.searchsorted(times, at, "right")


def test_a_poisson_stream_gets_the_poisson_interval():
    columns = emitted(Processor(horizon=["500ms", "10s"]), poisson([(4, 2)], [12_000]))
    for horizon, mean in (("500ms", 3), ("10s", 60)):
        found = [np.median(columns[f"count_{end}_{horizon}"][-1000:]) for end in ("low", "high")]
        expected = sum(columns[f"expected_{name}_{horizon}"][-1000:].mean() for name in "ab")
        assert expected == pytest.approx(mean, rel=0.05)
        assert found == pytest.approx(stats.poisson.ppf([0.05, 0.95], expected), abs=1 + mean / 30)


def test_the_interval_allows_for_bursts():
    random = np.random.default_rng(0)
    starts = np.cumsum(random.exponential(SECOND / 2, 3000))
    sizes = random.geometric(1 / 4, len(starts))
    times = np.sort(np.repeat(starts, sizes) + random.exponential(SECOND / 100, sizes.sum())).astype(np.int64)
    columns = emitted(Processor(horizon="5s"), {"ts": times})
    seen = counts_after(times, columns["ts"], 5 * SECOND)[200:-5]
    assert 0.02 < (seen < columns["count_low_5s"][200:-5]).mean() < 0.08
    assert 0.02 < (seen > columns["count_high_5s"][200:-5]).mean() < 0.08


def test_rows_stamped_by_date_get_their_daily_mean():
    times = np.repeat(np.arange(400) * DAY, np.random.default_rng(0).poisson(3, 400))
    expected = emitted(Processor(every="1d", horizon="1d"), {"ts": times})["expected_event_1d"]
    assert expected[10:60].mean() == pytest.approx(3, rel=0.2)
    assert expected[100:].mean() == pytest.approx(len(times) / 400, rel=0.05)
    assert expected[100:].std() < 0.3


def test_the_counts_follow_the_season():
    random, hours = np.random.default_rng(0), np.arange(21 * 24)
    counts = random.poisson(np.where((hours % 24 >= 8) & (hours % 24 < 18), 60, 2.4))
    times = np.sort(np.repeat(hours * HOUR, counts) + random.integers(HOUR, size=counts.sum()))
    columns = emitted(Processor(season="day", every="1h", horizon="2h"), {"ts": times})
    hour, expected = columns["ts"][-120:] // HOUR % 24, columns["expected_event_2h"][-120:]
    assert expected[hour == 8].mean() == pytest.approx(120, rel=0.15)
    assert expected[hour == 18].mean() < 15


def test_a_closure_does_not_lower_the_rate():
    quotes = [quote(START + day * DAY + n * SECOND // 5, 100 + n % 2) for day in range(3) for n in range(300)]
    processor = Processor(horizon="20s")
    processor.learn_many(quotes[:605])
    assert sum(processor.predict_one().horizons[0].expected.values()) == pytest.approx(100, rel=0.1)


def test_the_interval_agrees_with_the_chance_of_any_event():
    columns = emitted(Processor(every="message", horizon=["10us", "1s", "1m"]), simulated_market(3000))
    for horizon in ("10us", "1s", "1m"):
        low, high, p_any = (columns[f"{name}_{horizon}"] for name in ("count_low", "count_high", "p_any"))
        assert (low <= high).all()
        assert ((high > 0) == (p_any > 0.05)).all()
        assert not low[p_any < 0.95].any()
