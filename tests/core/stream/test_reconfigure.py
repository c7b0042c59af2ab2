import pytest

from fsh_stream import Processor
from fsh_stream.config import Config
from fsh_stream.market import simulated_market
from fsh_stream.stream.reconfigure import consequences, with_options

QUOTES = list(simulated_market(600).to_dicts())
CUT = 300


def levels():
    """A depth book whose far levels come only once, and are needed after the cut."""
    level = {"kind": "level", "size": 5}
    sides = [("bid", 10 - away) for away in range(1, 6)] + [("ask", 10 + away) for away in range(1, 6)]
    messages = [level | {"side": side, "price": price, "snapshot": True} for side, price in sides]
    messages += [level | {"side": "ask", "price": 11, "size": 1 + row % 9} for row in range(CUT)]
    messages += [level | {"side": "bid", "price": price, "size": 0} for price in (9, 8, 7)]
    return [message | {"ts": max(0, row - 9) * 1_700_000_000} for row, message in enumerate(messages)]


STREAMS = {
    "quotes": QUOTES,
    "levels": levels(),
    "events": [{"ts": one["ts"], "type": "xy"[row % 2], "state": row % 3} for row, one in enumerate(QUOTES)],
    "halted": [
        *QUOTES[: CUT - 1],
        {"ts": QUOTES[CUT - 1]["ts"], "kind": "halt"},
        *QUOTES[CUT:400],
        {"ts": QUOTES[400]["ts"], "kind": "resume"},
        *QUOTES[400:],
    ],
}


def after_the_cut(messages, **options):
    """The forecasts, and the processor at the end."""
    processor, tables = Processor(), []
    processor.learn_many(messages[:CUT])
    processor = Processor.from_bytes(with_options(processor.to_bytes(), Config(**options)), Config(**options))
    processor.learn_many(messages[CUT:], emit=tables.append)
    return [row for table in tables for row in table.to_dicts()], processor


def columns(forecasts, *names):
    return [[row[name] for name in names] for row in forecasts]


@pytest.mark.parametrize("stream", STREAMS)
def test_a_new_model_keeps_the_book_the_state_and_the_clock(stream):
    before, _ = after_the_cut(STREAMS[stream])
    after, _ = after_the_cut(STREAMS[stream], season="day")
    assert columns(after, "ts", "state") == columns(before, "ts", "state") != []
    assert before[0]["warm"] and not after[0]["warm"]
    assert "Because of season" in consequences(Config(), Config(season="day", window=500))


def test_other_horizons_keep_the_model_and_take_nothing_from_the_old_ones():
    before, _ = after_the_cut(QUOTES)
    after, _ = after_the_cut(QUOTES, horizon="100ms,10s")
    assert columns(after, "ts", "intensity") == columns(before, "ts", "intensity")
    for old, new in zip(before, after, strict=True):
        short, middle, long = (
            sum(one["expected"].values())
            for one in (new["horizons"][0], *old["horizons"], new["horizons"][1])
        )
        assert short < middle < long


def test_a_new_cadence_of_refits_holds_at_once():
    (_, usual), (forecasts, often) = after_the_cut(QUOTES), after_the_cut(QUOTES, refit_every=50, window=250)
    assert forecasts[0]["warm"] and usual.model_version == 2
    assert often.model_version >= 6 and often.posterior.events <= 252
