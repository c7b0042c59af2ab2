"""Events and states against a plain reading of the rules, in exact fractions."""

from fractions import Fraction

import pytest

from fsh_stream import Processor
from tests.core.streams import SECOND, Log, quote, random_quotes


def best(message, side):
    size = message[f"{side}_size"]
    return (Fraction(str(message[f"{side}_price"])), size) if size else None


def action(side, old, new, message):
    better = new and (
        not old or ((new[0] > old[0]) == (side == "bid") if new[0] != old[0] else new[1] > old[1])
    )
    return "add" if better else message.get("action", "cancel")


def plain_events(quotes, scheme, bins):
    events, state, state_before, mid, last = {}, bins // 2, None, None, None
    for message in quotes:
        if last and message["ts"] > last["ts"]:
            state_before = state
        types, sides = [], {side: best(message, side) for side in ("bid", "ask")}
        for side, new in sides.items():
            if last and new != (old := best(last, side)):
                types.append(side if scheme == "sides" else f"{side}_{action(side, old, new, message)}")
        if all(sides.values()):
            old_mid, mid = mid, sides["bid"][0] + sides["ask"][0]
            if scheme == "moves" and old_mid not in (None, mid):
                types.append("mid_up" if mid > old_mid else "mid_down")
        if whole := message["bid_size"] + message["ask_size"]:
            state = min(bins * message["bid_size"] // whole, bins - 1)
        state_before, last = state if state_before is None else state_before, message
        events |= {(message["ts"], name): state_before for name in types}
    return events


@pytest.mark.parametrize("scheme", ["sides", "flow", "moves"])
@pytest.mark.parametrize(("bins", "tick"), [(6, 1), (3, 10**8)])
@pytest.mark.slow
def test_events_and_their_states_follow_the_rules(scheme, bins, tick):
    quotes, processor = random_quotes(600, seed=bins, tick=tick), Processor(scheme=scheme, bins=bins)
    log = Log(processor)
    processor.learn_many(quotes)
    types = list(processor.summary()["events_by_type"])
    found = {(ts, types[index]): state for ts, index, state in log.scores[["ts", "type", "state"]].tolist()}
    assert len(found) == processor.summary()["events"]
    assert found == plain_events(quotes, scheme, bins)


def state_after(message, **options):
    processor = Processor(**options)
    processor.learn_one(message)
    return processor.predict_one().state


@pytest.mark.parametrize("unit", [1, 0.1, 0.001, 0.07, 1e9])
@pytest.mark.parametrize("bins", [2, 3, 6, 10])
def test_the_state_is_exact_on_bin_edges_in_any_unit_of_size(bins, unit):
    for edge in range(bins + 1):
        assert state_after(quote(0, edge * unit, (bins - edge) * unit), bins=bins) == min(edge, bins - 1)


def test_the_state_can_come_from_given_edges_the_spread_both_or_a_column():
    assert [state_after(quote(0, size, 100), edges=[-0.5, 0.2]) for size in (10, 100, 150)] == [0, 1, 2]
    by_spread = {"spread_edges": [0.1, 0.3]}
    asks = (10.05, 10.1, 10.3)
    assert [state_after(quote(0, ask_price=ask), state_from="spread", **by_spread) for ask in asks] == [
        0,
        1,
        2,
    ]
    assert state_after(quote(0, 300, 100, ask_price=10.3), state_from="both", bins=2, **by_spread) == 5
    assert state_after(quote(0, state="calm"), state_from="column") == "calm"
    assert state_after(quote(0, state="calm")) == 3


def test_without_edges_the_spread_is_set_against_its_running_mean():
    processor, states = Processor(state_from="spread"), []
    processor.learn_many([quote(n, 100 + n) for n in range(50)])
    for ask in (10.1, 10.2, 10.05):
        processor.learn_one(quote(60, ask_price=ask))
        states.append(processor.predict_one().state)
    assert states == [1, 2, 0]


def test_a_snapshot_sets_the_book_and_is_no_event():
    processor = Processor()
    processor.learn_many([quote(0), quote(SECOND, 900, snapshot=True), quote(2 * SECOND, 900, 200)])
    summary = processor.summary()
    assert summary["events_by_type"] == {"bid": 0, "ask": 1}
    assert summary["events_by_state"] == [0, 0, 0, 0, 0, 1]


def test_the_book_is_read_only_at_the_end_of_a_packet():
    processor = Processor()
    trade = {"ts": 2, "kind": "trade", "side": "ask", "price": 10.1, "size": 1}
    processor.learn_many([quote(0), quote(1, 5, last=False), quote(1), quote(2, 100, 7, last=False), trade])
    assert processor.summary()["events_by_type"] == {"bid": 0, "ask": 1}


def test_a_trade_message_makes_a_trade_of_a_removal_at_its_time_and_side():
    processor = Processor(scheme="flow")
    processor.learn_many([quote(0), quote(1, 90)])
    assert any("told a trade from a cancel" in note for note in processor.summary()["notes"])
    trade = {"ts": 2, "kind": "trade", "side": "bid", "price": 10.0, "size": 10}
    processor.learn_many([trade, quote(2, 80, 90), quote(3, 70, 90)])
    counts = {name: count for name, count in processor.summary()["events_by_type"].items() if count}
    assert counts == {"bid_cancel": 2, "bid_trade": 1, "ask_cancel": 1}
    assert not any("told a trade" in note for note in processor.summary()["notes"])


def test_a_coarse_clock_sets_the_fastest_scale_and_is_told():
    processor = Processor()
    processor.learn_many(random_quotes(1500, tick=10**6))
    summary = processor.summary()
    assert (summary["clock"], summary["time_scales"][0], summary["time_scales"][-1]) == ("1ms", 0.001, 100)
    assert "time scales start at 1ms" in summary["notes"][0]
