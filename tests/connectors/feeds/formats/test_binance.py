import random

import pytest

from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, read, refusal, write


@pytest.mark.parametrize("header", [True, False])
def test_a_dump_is_sorted_by_time_and_update(tmp_path, small_blocks, header):
    small_blocks()
    updates = random.Random(2).sample(range(1, 301), 300)
    rows = "".join(
        f"{update},1.5,{update},2.5,1,{T0 // 10**6 + update // 7},{T0 // 10**6}\n" for update in updates
    )
    text = s.BINANCE_DUMP.splitlines(keepends=True)[0] * header + rows
    found = read(write(tmp_path, text, "ETHUSDT-bookTicker-2024-03-15.csv"))
    assert column(found, "bid_size") == list(range(1, 301)) and found[0]["symbol"] == "ETHUSDT"


def test_a_dump_of_trades_is_sorted_and_merged_in(tmp_path):
    rows = "".join(
        f"{n},61000.1,{n},1,{T0 // 10**6 + n},{rests}\n" for n, rests in ((2, "false"), (1, "true"))
    )
    write(tmp_path, "id,price,qty,quote_qty,time,is_buyer_maker\n" + rows, "BTCUSDT-trades-2024-03-15.csv")
    write(tmp_path, s.BINANCE_DUMP, "BTCUSDT-bookTicker-2024-03-15.csv")
    assert column(read(tmp_path), "side") == ["bid", None, "ask", None, None]


@pytest.mark.parametrize(
    "text",
    [
        s.BINANCE_TRADES,
        s.BINANCE_TRADES.replace("000,True", "000000,True").replace("250,False", "250000,False"),
        "7,61000.1,0.5,70,71,1710513000000,True,True\n8,61000.2,1,72,72,1710513000250,False,True\n",
    ],
)
def test_a_dump_of_trades_with_no_header(tmp_path, text):
    path = write(tmp_path, text, "BTCUSDT-trades-2024-03-15.csv")
    assert "--format events" in refusal(path)
    found = read(path, format="events")
    assert column(found, "ts") == [T0, T0 + 250_000_000] and column(found, "type") == ["True", "False"]
