import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fsh_connectors.stream import SymbolStream
from fsh_stream import CheckpointError, Config, Processor
from fsh_stream.messages import events as ev
from fsh_stream.messages.batch import Messages

MS = 1_000_000
CONFIG = Config(every="event")


def event(ms, name="a"):
    return {"ts": ms * MS, "type": name}


def quote(ms, size=1):
    return {"ts": ms * MS, "bid_price": 9, "bid_size": size, "ask_price": 10, "ask_size": 1}


def batch(messages):
    """A quote of size 13 stands for a bad value that a reader let through."""
    made = Messages.from_dicts(messages)
    made.records["bid_size"][made.records["bid_size"] == 13] = math.nan
    return made


def streamed(messages, allow_ms, size, restore=False):
    stream, rows, rejected = SymbolStream(CONFIG, "X", allow_ms * MS), [], []

    def emit(table):
        rows.extend(table.to_dicts())

    for start in range(0, len(messages), size):
        errors = stream.push(batch(messages[start : start + size]), emit)
        rejected += [(start + error.row, error.reason == "late") for error in errors]
        if restore:
            stream = SymbolStream.from_bytes(stream.to_bytes(), CONFIG, allow_ms * MS)
    stream.flush(emit)
    return rows, rejected, stream.summary()


def plainly(messages, allow_ms):
    """One message at a time, by the rules as the docs give them."""
    taken, rejected = [], []
    for row, message in enumerate(messages):
        types = {other.get("type") for other in [*taken, message]}
        if message.get("bid_size") == 13:
            rejected.append((row, False))
        elif any(message["ts"] < other["ts"] - allow_ms * MS for other in taken):
            rejected.append((row, True))
        elif (None in types and len(types) > 1) or len(types) > ev.MAX_TYPES:
            rejected.append((row, False))
        else:
            taken.append(message)
    rows = []
    if taken:
        in_order = Messages.from_dicts(sorted(taken, key=lambda message: message["ts"]), "X")
        Processor.from_config(CONFIG).learn_many(in_order, emit=lambda table: rows.extend(table.to_dicts()))
    return rows, rejected


@st.composite
def arrivals(draw):
    steps = draw(
        st.lists(st.tuples(st.integers(-6, 6), st.sampled_from("aaabq123")), min_size=1, max_size=30)
    )
    usual = draw(st.sampled_from([event, quote]))
    makers = {
        "a": usual,
        "b": lambda ms: event(ms, "b"),
        "q": lambda ms: quote(ms + 50, 13),
        **{size: lambda ms, size=size: quote(ms, int(size)) for size in "123"},
    }
    return [makers[kind](row + jitter) for row, (jitter, kind) in enumerate(steps)]


@settings(max_examples=40)
@given(arrivals(), st.sampled_from([0, 1, 4, 100]), st.integers(1, 30), st.booleans())
@pytest.mark.slow
def test_any_batching_equals_the_plain_rules(messages, allow_ms, size, restore):
    rows, rejected, summary = streamed(messages, allow_ms, size, restore)
    assert (rows, rejected) == plainly(messages, allow_ms)
    assert sum(summary["skipped"].values()) == len(rejected)


@pytest.mark.parametrize("size", [1, 7, 100])
def test_held_labels_count_toward_the_limit_and_late_ones_do_not(size):
    messages = [event(100), event(0, "late"), *(event(100 + n, f"t{n}") for n in range(ev.MAX_TYPES - 1))]
    messages += [event(9_000, "one too many"), event(140)]
    rows, rejected, _ = streamed(messages, 50, size)
    assert rejected == [(1, True), (ev.MAX_TYPES + 1, False)]
    assert rows == plainly(messages, 50)[0]


def test_a_message_is_held_for_the_allowance():
    stream = SymbolStream(CONFIG, "X", 5 * MS)
    assert stream.newest_ts is None
    assert stream.push(batch([event(10), event(14), event(9)])) == []
    assert (stream.held, stream.newest_ts, stream.processor.last_ts) == (2, 14 * MS, 9 * MS)
    (error,) = stream.push(batch([event(8)]))
    assert error.cause.endswith("is 6ms earlier than a message before it, and the allowance is 5ms")


def test_after_a_flush_any_earlier_message_is_late():
    stream = SymbolStream(CONFIG, "X", 5 * MS)
    stream.push(batch([event(10)]))
    stream.flush()
    (error,) = stream.push(batch([event(9), event(10)]))
    assert (error.row, error.reason) == (0, "late")


def test_rejected_labels_do_not_pile_up():
    stream = SymbolStream(CONFIG, "X", MS)
    stream.push(batch([event(10), event(0, "rejected")]))
    assert b"rejected" not in stream.to_bytes()


def test_another_allowance_is_refused():
    with pytest.raises(CheckpointError, match="allow_late is 1ms, not 2ms"):
        SymbolStream.from_bytes(SymbolStream(CONFIG, "X", MS).to_bytes(), CONFIG, 2 * MS)
