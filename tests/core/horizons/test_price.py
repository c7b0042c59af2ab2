import numpy as np
import pytest

from fsh_stream import Processor
from fsh_stream.errors import ConfigError
from tests.core.streams import (
    SECOND,
    SMALL,
    START,
    assert_same_columns,
    emitted,
    poisson,
    quote,
    random_quotes,
)

FIELDS = ("p_up", "p_down", "expected_move", "volatility")
MS = SECOND // 1000


def telling_book(count, delay=5 * MS, tick=0.01):
    """Each second the queues tilt. `delay` later the mid moves 6 times in 10, and 9 times in 10 that way."""
    random, cents, quotes = np.random.default_rng(0), 10_000, []
    for second in range(count):
        way, ts = random.choice([-1, 1]), START + second * SECOND
        quotes.append(quote(ts, 500 + 400 * way, 500 - 400 * way, cents * tick, (cents + 1) * tick))
        cents += way * random.choice([0, 1, -1], p=[0.4, 0.54, 0.06])
        quotes.append(quote(ts + delay, 500, 500, cents * tick, (cents + 1) * tick))
    return quotes


def after_tilts(quotes, **options):
    """The last forecasts at a tilt, and which way each tilt went."""
    columns = emitted(Processor(every="message", horizon="20ms", **SMALL, **options), quotes)
    return {name: columns[f"{name}_20ms"][-600::2] for name in FIELDS}, np.sign(columns["imbalance"][-600::2])


def test_the_price_fields_reach_the_true_law():
    found, way = after_tilts(telling_book(2000))
    assert np.where(way > 0, found["p_up"], found["p_down"]).mean() == pytest.approx(0.54, abs=0.04)
    assert np.where(way > 0, found["p_down"], found["p_up"]).mean() == pytest.approx(0.06, abs=0.025)
    assert (way * found["expected_move"]).mean() == pytest.approx(0.0048, rel=0.1)
    assert found["volatility"].mean() == pytest.approx(0.01 * np.sqrt(0.6 - 0.48**2), rel=0.1)


def test_a_move_within_the_lead_is_not_forecast():
    found, _ = after_tilts(telling_book(1000), lead="5ms")
    assert (found["p_up"] + found["p_down"]).max() < 0.01


def test_only_the_price_fields_depend_on_the_lead():
    quotes = random_quotes(700)
    prompt, late = (emitted(Processor(every="message", lead=lead), quotes) for lead in (0, "3s"))
    differing = {
        name for name in prompt if name != "symbol" and not np.array_equal(prompt[name], late[name], True)
    }
    assert differing == {f"{name}_1s" for name in FIELDS}


def test_a_lead_is_a_duration_from_zero():
    assert {Processor(lead=zero).config.lead for zero in (0, "0", "0ms")} == {"0s"}
    for wrong in (5, "-1ms", "soon"):
        with pytest.raises(ConfigError, match="lead"):
            Processor(lead=wrong)


def test_a_forecast_knows_nothing_of_later_messages():
    quotes, options = random_quotes(900), {"every": "message", "horizon": ["10ms", "5s"], "lead": "1ms"}
    other = quotes[:600] + [one | {"ask_price": one["ask_price"] + 1} for one in quotes[600:]]
    first, second = (emitted(Processor(**options), one) for one in (quotes, other))
    assert_same_columns(*({name: column[:600] for name, column in one.items()} for one in (first, second)))


def test_an_outcome_is_learned_only_after_the_lead_and_the_horizon():
    processor = Processor(horizon="1s", lead="2s")
    finished = []
    for ts in (0, 3 * SECOND, 3 * SECOND + 1):
        processor.learn_one(quote(START + ts, bid_size=100 + len(finished)))
        finished.append(processor._engine.learners.prices["sampler"]["finished"][0])
    assert finished == [0, 0, 1]


def test_learning_is_the_same_in_pieces_with_restarts_and_without_forecasts():
    quotes, options = random_quotes(900), {"every": "message", "horizon": ["10ms", "5s"], "lead": "1ms"}
    whole, resumed = Processor(**options), Processor(**options)
    columns = emitted(whole, quotes)
    for number, one in enumerate(quotes):
        resumed.learn_one(one)
        if number % 97 == 50:
            resumed = Processor.from_bytes(resumed.to_bytes())
            resumed.predict_one(one["ts"] + SECOND)
            for name in (*FIELDS, "count_high"):
                assert resumed.predict_one().horizons[1][name] == columns[f"{name}_5s"][number]
    assert resumed.to_bytes() == whole.to_bytes()


def test_a_mirrored_book_has_the_mirrored_forecast():
    quotes = random_quotes(150)  # before the first fit, whose start is not mirrored
    mirror = [
        one | quote(one["ts"], one["ask_size"], one["bid_size"], 20 - one["ask_price"], 20 - one["bid_price"])
        for one in quotes
    ]
    direct, mirrored = (emitted(Processor(every="message"), one) for one in (quotes, mirror))
    np.testing.assert_allclose(direct["p_up_1s"], mirrored["p_down_1s"], rtol=1e-4)
    np.testing.assert_allclose(direct["expected_move_1s"], -mirrored["expected_move_1s"], atol=1e-6)


def test_the_unit_of_the_prices_only_scales_the_move():
    (cents, _), (large, _) = (after_tilts(telling_book(400, tick=tick)) for tick in (0.01, 250.0))
    np.testing.assert_allclose(cents["p_up"], large["p_up"], rtol=1e-4)
    np.testing.assert_allclose(cents["volatility"] * 25_000, large["volatility"], rtol=1e-4)


@pytest.mark.parametrize("scheme", ["sides", "flow", "moves"])
@pytest.mark.slow
def test_one_sided_locked_and_crossed_books_get_sane_numbers(scheme):
    quotes = random_quotes(1200)
    for one in quotes[::7]:
        one["ask_price"] = one["bid_price"] - 0.01 * (one["ts"] % 2)
    quotes[500]["ask_price"], quotes[600]["bid_size"] = 1e17, 1e-300
    columns = emitted(Processor(every="message", horizon=["1us", "1s", "1d"], scheme=scheme), quotes)
    for horizon in ("1us", "1s", "1d"):
        up, down, move, volatility = (columns[f"{name}_{horizon}"] for name in FIELDS)
        assert (up > 0).all() and (down > 0).all() and (up + down <= 1).all()
        assert np.isfinite(move).all() and np.isfinite(volatility).all() and (volatility > 0).all()


def test_the_price_fields_are_null_without_a_mid_and_zero_in_a_halt():
    def fields(*messages):
        processor = Processor()
        for message in messages:
            processor.learn_one(message)
        return {processor.predict_one().horizons[0][name] for name in FIELDS}

    assert fields() == fields(quote(0, ask_size=0)) == fields(*poisson([(1, 1)], [5]).to_dicts()) == {None}
    assert fields(quote(0), {"ts": 1, "kind": "halt"}) == {0.0}


def test_a_jump_over_a_closure_is_no_move():
    quotes = [
        quote(START + day * 86_400 * SECOND + n * SECOND, 100 + n % 2, 100, 10.0 + day, 10.1 + day)
        for day in range(30)
        for n in range(6)
    ]
    processor = Processor(horizon="10s")
    processor.learn_many(quotes)
    (horizon,) = processor.predict_one().horizons
    assert horizon.p_up + horizon.p_down < 0.02
