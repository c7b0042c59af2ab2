import pytest

from fsh_connectors.feeds import open_feed
from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, dicts, read, refusal, write


@pytest.mark.parametrize("block", [None, 60])
def test_tardis_levels(tmp_path, small_blocks, block):
    if block:
        small_blocks(block)
    feed = open_feed(write(tmp_path, s.TARDIS_L2))
    found = dicts(feed)
    assert column(found, "snapshot") == [True, True, None, None, None]
    assert column(found, "last") == [None, None, False, None, None]
    assert found[-1]["ts"] == T0 + 2_000_000, "the exchange's time stepped back, and is held"
    assert feed.skipped == {"before_snapshot": 1} and not feed.tells_trades


def test_tardis_trades_are_merged_into_the_quotes(tmp_path):
    trades, quotes = write(tmp_path, s.TARDIS_TRADES, "trades.csv"), write(tmp_path, s.TARDIS_QUOTES)
    feed = open_feed([trades, quotes])
    (chunk,) = feed
    found = list(chunk.messages.to_dicts())
    assert column(found, "kind") == [None, "trade", None, None]
    assert column(found, "ask_size") == [2, None, 1, 0] and found[1]["side"] == "ask"
    assert (chunk.place(1), chunk.place(2)) == (f"{trades}, line 3", f"{quotes}, line 3")
    assert feed.skipped == {"trade_without_book": 2} and feed.tells_trades


def test_trades_alone_are_no_book_but_can_be_events(tmp_path):
    path = write(tmp_path, s.TARDIS_TRADES)
    assert "trades and no book" in refusal(path)
    assert column(read(path, format="events"), "type") == ["sell", "buy", "buy"]


@pytest.mark.parametrize("block", [300, 70])
def test_a_second_snapshot_replaces_the_first(tmp_path, small_blocks, block):
    small_blocks(block)
    rows = [f"venue,P,{T0 // 1000 + n // 2},{T0 // 1000 + n // 2},true,bid,{9 - n},1\n" for n in range(4)]
    found = read(write(tmp_path, s.TARDIS_L2.splitlines(True)[0] + "".join(rows)))
    assert column(found, "kind") == ["level", "level", "clear", "level", "level"]
    assert not any(column(found, "sequence"))
