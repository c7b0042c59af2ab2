import pytest

from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, quotes_of, read, refusal, write

SECOND, HOUR = 10**9, 3600 * 10**9


def test_a_side_of_zeros_is_unchanged_and_trades_are_merged(tmp_path, small_blocks):
    small_blocks(40)
    write(tmp_path, s.LEAN_EQUITY, s.LEAN_NAME)
    write(tmp_path, "37801000,1001000,100,N,1,0\n", s.LEAN_NAME.replace("Quote", "Trade"))
    found = read(tmp_path)
    assert column(found, "ts") == [T0, T0 + 500_000, T0 + SECOND, T0 + SECOND]
    assert (found[2]["kind"], found.pop(2)["price"]) == ("trade", 100.1)
    assert quotes_of(found) == [(100.1, 300, None, 0), (100.1, 300, 100.2, 100), (100.1, 200, 100.2, 100)]


@pytest.mark.parametrize(
    ("name", "row", "symbol"),
    [
        ("forex/oanda/tick/eurusd/20240315_eurusd_tick_quote.csv", "52200000,1.5,2.5", "EURUSD"),
        ("forex/fxcm/tick/eurusd/20240315_eurusd_tick_quote.csv", "34200000,1.5,2.5", "EURUSD"),
        ("crypto/coinbase/tick/btcusd/20240315_btcusd_tick_quote.csv", "52200000,1.5,7,2.5,8", "BTCUSD"),
        ("future/cme/tick/es/20240315_es_tick_quote_202406.csv", "52200000,1.5,7,2.5,8,CME,0", "ES_202406"),
        ("20240315_xyz_tick_quote.csv", "37800000,15000,7,25000,8,Q,1,0", "XYZ"),
    ],
)
def test_the_folders_give_the_zone_and_the_scale(tmp_path, name, row, symbol):
    (found,) = read(write(tmp_path, row + "\n", name))
    assert (found["ts"], found["symbol"], found["bid_price"], found["ask_price"]) == (T0, symbol, 1.5, 2.5)


def test_bars_are_refused(tmp_path):
    assert "only ticks" in refusal(write(tmp_path, "34200000,1,1,1,1,5\n", "20240315_xyz_minute_trade.csv"))
