import numpy as np
import pytest
from scipy.special import expit

from fsh_stream import Processor, evaluate
from fsh_stream.evaluation.imbalance import SCALES, imbalance_chances, recent_sums
from tests.core.streams import SECOND, SMALL, emitted, poisson, random_quotes

OPTIONS = SMALL | {"every": "message", "horizon": "2s", "lead": "1ms", "score_from": 300}


@pytest.fixture(scope="module")
def quotes():
    return [one for one in random_quotes(1500) if one["bid_size"] and one["ask_size"]]


def test_the_price_scores_are_those_of_the_emitted_forecasts(quotes):
    evaluation = evaluate(quotes, **OPTIONS)
    (horizon,), (scores,) = evaluation.horizons, evaluation.to_dict()["horizons"]
    columns, at = emitted(Processor(**OPTIONS), quotes), horizon.price.ts
    mids = np.array([(one["bid_price"] + one["ask_price"]) / 2 for one in quotes])
    now, start, end = (
        np.searchsorted(columns["ts"], at + wait, "right") - 1 for wait in (0, 10**6, 2_001_000_000)
    )
    change, up, down = (mids[end] - mids[start]).round(9), columns["p_up_2s"][now], columns["p_down_2s"][now]
    np.testing.assert_allclose(horizon.price.change, change, atol=1e-9)
    loss = -np.log(np.where(change > 0, up, np.where(change < 0, down, 1 - up - down))).mean()
    models = scores["price"]["models"]
    assert len(at) > 800 and models["fs-hawkes"]["log_loss"] == pytest.approx(loss)
    assert scores["price"]["gain"]["mean"] == pytest.approx(models["imbalance"]["log_loss"] - loss)
    high = columns["count_high_2s"][np.searchsorted(columns["ts"], horizon.ts, "right") - 1]
    assert scores["interval"]["above"] == (horizon.observed > high).mean() > 0


def test_the_imbalance_model_knows_nothing_of_later_messages(quotes):
    moved = [one | {"ask_price": one["ask_price"] + n % 3} for n, one in enumerate(quotes[900:])]
    first, second = (evaluate(one, **OPTIONS).horizons[0].price for one in (quotes, quotes[:900] + moved))
    early = np.count_nonzero(first.ts < quotes[900]["ts"])
    assert early > 400
    np.testing.assert_array_equal(first.chances["imbalance"][:early], second.chances["imbalance"][:early])


def test_an_event_stream_has_no_price_scores():
    (scores,) = evaluate(poisson([(4, 2)], [600])).to_dict()["horizons"]
    assert scores["price"] is None and scores["interval"]["below"] < 0.1


def test_recent_sums_are_plain_sums():
    times, values, at = (
        np.array([0, 5, 5, 90]) * SECOND,
        np.arange(8).reshape(4, 2),
        np.array([5, 60]) * SECOND,
    )
    ages = (at[:, None] - times[:3]) / SECOND
    plain = np.einsum("ans,nc->acs", np.exp(-ages[:, :, None] / SCALES), values[:3])
    np.testing.assert_allclose(recent_sums(times, values, at), plain)


def test_the_imbalance_model_finds_a_true_logistic_law():
    random, count = np.random.default_rng(0), 20_000
    moves, imbalance = random.exponential(size=(count, len(SCALES))), random.uniform(-1, 1, count)
    move, up = expit(np.log1p(moves[:, 2]) + np.abs(imbalance) - 1), expit(2 * imbalance)
    change = (random.random(count) < move) * np.where(random.random(count) < up, 1, -1)
    found = imbalance_chances(moves, imbalance, change, np.arange(count), np.arange(100))
    np.testing.assert_allclose(found, np.column_stack([move * up, move * (1 - up)])[:100], atol=0.04)
