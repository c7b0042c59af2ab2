import pytest

from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, quotes_of, read, write

SECOND, HOUR = 10**9, 3600 * 10**9


@pytest.mark.parametrize(
    ("name", "text", "options", "symbol"),
    [
        ("EURUSD-2024-03.csv", s.TRUEFX, {}, "EUR/USD"),
        ("DAT_ASCII_EURUSD_T_202403.csv", s.HISTDATA, {}, "EURUSD"),
        ("x.csv", s.HISTDATA.replace(" 09", " 10"), {"timezone": "America/New_York"}, None),
        ("EURUSD_202403151630_202403151631.csv", s.METATRADER, {"timezone": "Europe/Athens"}, "EURUSD"),
        (
            "x.csv",
            "time,bid,ask,last,volume,time_msc,flags\n1710520200,1.0881,1.0882,0,0,1710520200000,6\n"
            "1710520200,1.088,1.0882,0,0,1710520200250,2\n",
            {"timezone": "Europe/Athens"},
            None,
        ),
        ("x.csv", "time,bid,ask\n1710513000,1.0881,1.0882\n1710513000.25,1.088,1.0882\n", {}, None),
        (
            "x.csv",
            "time,bid,ask,x,y\n1710513000,1.0881,1.0882,1,2\n1710513000.25,1.088,1.0882,3,4\n",
            {"columns": "bid_size=,ask_size="},
            None,
        ),
    ],
)
def test_each_vendor_gives_the_same_prices(tmp_path, name, text, options, symbol):
    found = read(write(tmp_path, text, name), **options)
    assert column(found, "ts") == [T0, T0 + SECOND // 4] and found[0].get("symbol") == symbol
    assert quotes_of(found) == [(1.0881, None, 1.0882, None), (1.088, None, 1.0882, None)]
