"""Marks, covariates, seasons and the last type, on processes whose truth is known."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fsh_stream import ConfigError, Fit, Processor, fit
from tests.core.streams import SECOND, SMALL, assert_same_columns, emitted

BASELINE, DECAY, OFFSPRING = 0.3, 2.0, 0.7


def marked_hawkes(seconds, seed):
    """An event of size s, whose mean is 1, has 0.7 s offspring."""
    random = np.random.default_rng(seed)
    parents, found = random.uniform(0, seconds, random.poisson(BASELINE * seconds)), []
    while len(parents):
        sizes = random.lognormal(-0.72, 1.2, len(parents))
        found.append((parents, sizes))
        parents = np.repeat(parents, random.poisson(OFFSPRING * sizes))
        parents = parents + random.exponential(1 / DECAY, len(parents))
    times, sizes = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(times)
    return {
        "ts": (times[order] * SECOND).astype(int),
        "type": np.zeros(len(order), int),
        "size_usd": sizes[order],
    }


def true_loglik(table):
    excitation = loglik = 0.0
    for gap, size in zip(np.diff(table["ts"]) / SECOND, table["size_usd"], strict=False):
        excitation += OFFSPRING * size
        loglik -= BASELINE * gap - excitation * np.expm1(-DECAY * gap)
        excitation *= np.exp(-DECAY * gap)
        loglik += np.log(BASELINE + DECAY * excitation)
    return loglik / (len(table["ts"]) - 1)


@pytest.mark.slow
def test_a_mark_closes_most_of_the_gap_to_the_true_likelihood():
    train, test = marked_hawkes(8_000, 0), marked_hawkes(8_000, 1)
    marked = Fit.from_bytes(fit(train, marks="size_usd").to_bytes())
    without, found = fit(train).score(test).loglik_per_event, marked.score(test).loglik_per_event
    assert (found - without) / (true_loglik(test) - without) > 0.7
    assert len(set(marked.feature_names)) == marked.weights.shape[-1]
    with pytest.raises(ConfigError, match="marks"):
        Processor(start=marked, marks="weight")


def test_marks_and_covariates_survive_a_checkpoint_and_any_unit():
    table = marked_hawkes(1_500, 0)
    table["signal"] = np.where(np.arange(len(table["ts"])) % 7, np.nan, np.sin(table["ts"] / 1e11))
    options = {"marks": "size_usd", "covariates": "signal", "season": "day"} | SMALL
    whole, first = Processor(**options), Processor(**options)
    head, tail = (
        {name: column[rows] for name, column in table.items()} for rows in (slice(520), slice(520, None))
    )
    whole.learn_many(head)
    first.learn_many(head)
    assert_same_columns(emitted(Processor.from_bytes(first.to_bytes()), tail), emitted(whole, tail))
    assert whole.summary()["book"]["missing_inputs"] == np.isnan(table["signal"]).sum()
    scaled = Processor(**options)
    scaled.learn_many(table | {"size_usd": table["size_usd"] * 1024, "signal": table["signal"] * 64})
    assert scaled.predict_one().intensity == pytest.approx(whole.predict_one().intensity, rel=1e-6)


def test_a_covariate_holds_from_its_message_on():
    random, processor, messages = np.random.default_rng(0), Processor(covariates="signal"), []
    for period in range(300):
        signal = random.normal()
        messages.append({"ts": period * 5 * SECOND, "kind": "signal", "signal": signal})
        times = np.sort(random.uniform(0, 5, random.poisson(10 * np.exp(0.8 * signal)))) + period * 5
        messages += [{"ts": int(time * SECOND), "type": "call"} for time in times]
    processor.learn_many(messages)
    for signal in (-1, 1):
        processor.learn_one({"ts": 1500 * SECOND, "kind": "signal", "signal": signal})
        rate = processor.predict_one(1501 * SECOND).intensity["call"]
        assert rate == pytest.approx(2 * np.exp(0.8 * signal), rel=0.25)


def test_the_rate_follows_the_local_clock_across_daylight_saving():
    random, zone, times = np.random.default_rng(0), ZoneInfo("America/New_York"), []
    first = datetime(2024, 2, 15, tzinfo=zone)  # the clocks change on the 24th day after
    for hour in range(26 * 24 + 6):
        start = first + timedelta(hours=hour)
        times += list(
            start.timestamp() + random.uniform(0, 3600, random.poisson(60 if 8 <= start.hour < 18 else 2.4))
        )
    processor = Processor(season="day", timezone="America/New_York", time_unit="h")
    processor.learn_many({"ts": (np.sort(times) * SECOND).astype(int)})
    before, after = (processor.predict_one(start + timedelta(minutes=minutes)) for minutes in (140, 200))
    assert before.intensity["event"] < 5 and after.intensity["event"] > 25


def test_a_type_that_never_follows_another_gets_no_rate_after_it():
    random = np.random.default_rng(0)
    processor = Processor()
    processor.learn_many({"time": np.cumsum(random.exponential(1, 1800)), "type": np.arange(1800) % 3})
    rates = processor.predict_one(processor.last_ts + SECOND // 2).intensity
    assert rates["0"] == pytest.approx(1, rel=0.25) and rates["1"] + rates["2"] < 0.05
