import gzip
import json
import random

from fsh_connectors.feeds import open_feed
from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, dicts, read, refusal, write


def recording(*messages):
    return "".join(f"{T0 + 1000 * row} {json.dumps(found)}\n" for row, found in enumerate(messages))


def test_futures_streams_are_put_in_exchange_order(tmp_path):
    depth = {"stream": "btcusdt@depth", "data": {"e": "depthUpdate", "b": [["1", "2"]] * 99}}
    messages = [
        {"result": None, "id": 1},
        s.ticker(1, 5),
        s.ticker(4, 4),
        depth,
        s.trade(4),
        s.trade(4, "aggTrade"),
    ]
    for text in (
        recording(*messages),
        s.json_lines(*messages),
        s.json_lines(*(m.get("data", m) for m in messages)),
    ):
        found = read(write(tmp_path, gzip.compress(text.encode())))
        assert column(found, "ts") == [T0 + 10**6, T0 + 4 * 10**6, T0 + 4 * 10**6]
        assert column(found, "side") == [None, "bid", None]


def test_spot_is_on_the_recorders_clock(tmp_path):
    messages = [s.ticker(None, 5), s.trade(-500), s.ticker(None, 4)]
    assert column(read(write(tmp_path, recording(*messages))), "ts") == [T0, T0 + 1000, T0 + 2000]
    assert "no time of its own" in refusal(write(tmp_path, s.json_lines(*messages)))


def test_the_order_of_a_recording_does_not_depend_on_blocks(tmp_path, small_blocks):
    draw = random.Random(1)
    messages = [
        s.trade(500 * row - draw.randrange(12_000)) if row % 3 else s.ticker(500 * row, row)
        for row in range(200)
    ]
    path = write(tmp_path, recording(*messages))
    feed = open_feed(path)
    whole = dicts(feed)
    assert column(whole, "ts") == sorted(column(whole, "ts"))
    assert len(whole) == 200 - feed.skipped["late_trade"] < 200
    small_blocks()
    assert read(path) == whole
