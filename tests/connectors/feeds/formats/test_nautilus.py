import pytest

from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, quotes_of, read, refusal, write


@pytest.mark.parametrize("width", [8, 16])
def test_quotes(tmp_path, width):
    data = s.nautilus_file(
        width, bid_price=[66.61, -0.5], ask_price=[66.63, 1], bid_size=[8, 1e-8], ask_size=[4, 0]
    )
    found = read(write(tmp_path, data))
    assert quotes_of(found) == [(66.61, 8, 66.63, 4), (-0.5, 1e-8, None, 0)]
    assert (found[1]["symbol"], found[1]["ts"]) == ("XYZ.SIM", T0 + 1)


def test_deltas_of_levels_and_of_orders(tmp_path):
    deltas = {
        "action": [4, 1, 3, 2],
        "side": [0, 1, 1, 2],
        "order_id": [0, 0, 0, 9],
        "flags": [32, 160, 0, 128],
    }
    found = read(write(tmp_path, s.nautilus_file(**deltas, price=[0, 5, 5, 6], size=[0, 2, 2, 3])))
    assert column(found, "kind") == ["clear", "level", "level", "order"]
    assert column(found, "size") == [None, 2, 0, 3] and column(found, "last") == [False, None, False, None]
    assert (found[3]["action"], found[3]["side"]) == ("modify", "ask")


def test_trades_need_their_book(tmp_path):
    trades = write(tmp_path, s.nautilus_file(price=[2], size=[1], aggressor_side=[1]), "trades.parquet")
    assert "trades and no book" in refusal(trades)
    write(
        tmp_path, s.nautilus_file(bid_price=[1], ask_price=[2], bid_size=[1], ask_size=[1]), "quotes.parquet"
    )
    assert column(read(tmp_path), "side") == ["ask", None]
