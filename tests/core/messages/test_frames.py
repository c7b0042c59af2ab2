from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fsh_stream import MessageError, Processor
from fsh_stream.messages.batch import Messages
from fsh_stream.messages.frames import from_frame
from tests.core.streams import START, quote, random_quotes

KINDS = {
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "lists": dict,
}
EVENTS = [
    {"ts": START + 1, "type": "up", "state": 2},
    {"ts": START + 2, "type": "down"},
    {"ts": START + 3, "type": "up", "state": 0},
]
DEPTH = [
    {"ts": START, "kind": "order", "action": "add", "side": "bid", "order_id": 7, "price": 1.5, "size": 2.0},
    {"ts": START + 1, "kind": "order", "action": "delete", "order_id": 7, "last": False},
    {"ts": START + 1, "kind": "halt"},
]
EMPTY_SIDE = [quote(START), quote(START + 1, None, 5, None), quote(START + 2, 0, 5, None)]


def columns_of(messages):
    names = dict.fromkeys(name for message in messages for name in message)
    return {name: [message.get(name) for message in messages] for name in names}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("messages", [random_quotes(50), EVENTS, DEPTH, EMPTY_SIDE], ids=len)
def test_a_frame_reads_as_its_messages_do(kind, messages):
    frame = KINDS[kind](columns_of(messages) | {"symbol": ["X"] * len(messages), "note": [1] * len(messages)})
    assert list(from_frame(frame).to_dicts()) == list(Messages.from_dicts(messages, "X").to_dicts())


@pytest.mark.parametrize(
    "column",
    [
        np.array([START + 5], "M8[ns]"),
        ["2023-11-14T22:13:20.000000005Z"],
        ["2023-11-14 23:13:20.000000005+01:00"],
        pl.Series([START + 5]).cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone("Asia/Tokyo"),
        pd.Series(pd.to_datetime([START + 5], utc=True)).dt.tz_convert("America/New_York"),
        np.array([START + 5], np.uint64),
    ],
    ids=type,
)
def test_times_keep_their_nanoseconds(column):
    assert from_frame({"ts": column, "type": ["a"]}).records["ts"].tolist() == [START + 5]


def test_an_event_table_has_its_times_in_the_time_unit():
    assert from_frame({"time": [0.1, 2]}, unit_ns=10**6).records["ts"].tolist() == [100_000, 2_000_000]
    moment = datetime(1970, 1, 2, tzinfo=UTC)
    assert from_frame({"time": [moment]}, unit_ns=10**6).records["ts"].tolist() == [86_400 * 10**9]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ts": [1.0, 2.0]}, "row 0: ts must be integer nanoseconds"),
        ({"ts": [1, None]}, "row 1: ts is missing"),
        ({"ts": [2, 1]}, "row 1: ts .* is 1ns earlier"),
        ({"ts": [1, 2**63]}, "ts .* outside the years|must be integer"),
        ({"bid_size": [1, np.nan]}, "row 1: bid_size (must be finite|is missing)"),
        ({"ask_price": [1, np.inf]}, "row 1: ask_price must be finite"),
        ({"ask_size": [1, -1]}, "row 1: ask_size is negative"),
        ({"ask_size": [1, "2"]}, "row 1: ask_size must be a number"),
        ({"ask_size": [1]}, "the column ask_size has the shape"),
        ({"symbol": ["A", "B"]}, "row 1: a processor follows one symbol"),
        ({"action": ["add", "buy"]}, "row 1: action must be one of"),
    ],
)
def test_a_bad_frame_is_refused_whole_with_its_row(change, cause):
    processor = Processor()
    before = processor.to_bytes()
    with pytest.raises(MessageError, match=cause):
        processor.learn_many(columns_of([quote(1), quote(2, 5)]) | change)
    assert processor.to_bytes() == before


@pytest.mark.parametrize(
    "frame", [{"bid_price": [1]}, {"ts": [1], "bid": [1]}, {"ts": [1], "bid_size": [1]}, 5, "x"]
)
def test_what_holds_no_messages_is_refused(frame):
    with pytest.raises(MessageError):
        Processor().learn_many(frame)
