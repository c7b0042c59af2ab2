"""Small files in each format, written from the vendors' descriptions, and ways to read them."""

import io
import json
from datetime import date
from decimal import Decimal
from random import Random
from types import SimpleNamespace

import databento_dbn as dbn
import openpyxl
import polars as pl
import pytest

from fsh_connectors.feeds import open_feed
from fsh_stream.errors import InputError
from fsh_stream.messages.events import QUOTE_FIELDS

T0 = 1_710_513_000_000_000_000  # 2024-03-15 14:30 UTC
LOBSTER_NAME = "XYZ_2024-03-15_34200000_57600000_{}_{}.csv"
LOBSTER_MESSAGES = """\
34200.000000001,1,11,100,1000000,1
34200.5,1,12,1200,1001000,-1
34201.123456789,5,0,7,1000500,-1
34202,4,11,40,1000000,1
34203.25,2,12,200,1001000,-1
34204.000000000123,3,11,60,1000000,1
"""
LOBSTER_BOOK = """\
9999999999,0,1000000,100
1001000,1200,1000000,100
1001000,1200,1000000,100
1001000,1200,1000000,60
1001000,1000,1000000,60
1001000,1000,-9999999999,0
"""
EVENTS = "time,type,state\n0.5,up,0\n1.25,down,1\n1234.000000001,up,1\n2000,down,0\n"
QUOTES = "time,symbol,bid_price,bid_size,ask_price,ask_size\n" + "".join(
    f"{T0 + 1_000_000_000 * row},ES,5123.25,{1000 + row},5123.5,7.5\n" for row in range(5)
)
TARDIS_L2 = """\
exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount
venue,P,1710513000000000,1710513000000100,false,bid,1,1
venue,P,1710513000001000,1710513000001100,true,bid,99.5,10
venue,P,1710513000001000,1710513000001100,true,ask,100,20
venue,P,1710513000002000,1710513000002100,false,ask,100,0
venue,P,1710513000002000,1710513000002100,false,ask,100.5,5
venue,P,1710513000001900,1710513000003100,false,bid,99.5,11
"""
TARDIS_QUOTES = """\
exchange,symbol,timestamp,local_timestamp,ask_amount,ask_price,bid_price,bid_amount
venue,P,1710513001000000,1710513001000100,2,100.5,100,3
venue,P,1710513002000000,1710513002000100,1,100.5,100,3
venue,P,1710513003000000,1710513003000100,,,100,3
"""
TARDIS_TRADES = """\
exchange,symbol,timestamp,local_timestamp,id,side,price,amount
venue,P,1710513000000000,1710513000000100,1,sell,100,9
venue,P,1710513002000000,1710513002000200,2,buy,100.5,1
venue,P,1710513009000000,1710513009000200,3,buy,100.5,1
"""
DATABENTO_MBO = (
    "ts_recv,ts_event,rtype,publisher_id,instrument_id,action,side,price,size,order_id,flags,symbol\n"
    + "".join(
        f"{T0 + 50 + step},{T0 + step},160,1,7,{rest},ESH4\n"
        for step, rest in (
            (100, "A,B,5000250000000,3,18446744073709551615,128"),
            (200, "A,A,5000500000000,2,6413245567872,128"),
            (300, "T,B,5000500000000,1,0,0"),
            (300, "F,A,5000500000000,1,6413245567872,0"),
            (300, "C,A,5000500000000,1,6413245567872,128"),
            (400, "R,N,9223372036854775807,0,0,128"),
        )
    )
)
BINANCE_DUMP = """\
update_id,best_bid_price,best_bid_qty,best_ask_price,best_ask_qty,transaction_time,event_time
503,61000.1,3.5,61000.2,1,1710513000002,1710513000009
501,61000.1,1.5,61000.2,1,1710513000001,1710513000007
502,61000.1,2.5,61000.2,1,1710513000002,1710513000008
"""
TAQ_DAILY = """\
Time|Exchange|Symbol|Bid_Price|Bid_Size|Offer_Price|Offer_Size|Quote_Condition|Sequence_Number
093000000000001|N|A|67.1|2|67.2|3|R|1
093000500000000|P|A|0|0|67.3|1|R|2
103000000000000|N|A|67.1|4|67.2|3|R|3
END|20240315|3||||||
"""
TAQ_WRDS = """\
DATE,TIME_M,EX,BID,BIDSIZ,ASK,ASKSIZ,SYM_ROOT,SYM_SUFFIX
20240315,10:30:00.000000000,N,400.5,1,401,2,BRK,B
20240315,10:30:01.000000000,N,610000,1,611000,1,BRK,A
20240315,10:30:02.000000000,N,190.5,1,190.6,1,IBM,
"""
LEAN_NAME = "equity/usa/tick/xyz/20240315_xyz_Quote_Tick.csv"
LEAN_EQUITY = (
    "37800000,1001000,300,0,0,Q,1,0\n37800000.5,0,0,1002000,100,P,1,0\n37801000,1001000,200,0,0,N,1,0\n"
)
CTP = """\
TradingDay,InstrumentID,UpdateTime,UpdateMillisec,BidPrice1,BidVolume1,AskPrice1,AskVolume1,ActionDay
20240318,rb2405,22:30:00,0,3500,8,3501,4,20240315
20240318,m2405,22:30:00,0,3200,8,1.7976931348623157e+308,0,20240318
20240315,SR405,22:30:00,0,6400,8,6401,4,20240315
20240318,rb2405,00:30:00,500,3500,7,3501,4,20240316
20240318,rb2405,09:00:00,0,3500,6,3501,4,20240318
"""
TRUEFX = "EUR/USD,20240315 14:30:00.000,1.0881,1.0882\nEUR/USD,20240315 14:30:00.250,1.0880,1.0882\n"
HISTDATA = "20240315 093000000,1.088100,1.088200,0\n20240315 093000250,1.088000,1.088200,0\n"
METATRADER = """\
<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>
2024.03.15\t16:30:00.000\t1.0881\t1.0882\t\t\t6
2024.03.15\t16:30:00.250\t1.0880\t\t\t\t2
"""
BINANCE_TRADES = (
    "7,61000.1,0.5,30500.05,1710513000000,True,True\n8,61000.2,1,61000.2,1710513000250,False,True\n"
)


def walk(count=60, seed=0, price=100):
    """Rows of bid, size, ask and size, of which one side changes at a time."""
    draw, quote, rows = Random(seed), [price, 5, price + 1, 5], []
    for _ in range(count):
        size = draw.choice((1, 3))
        quote[size] += draw.randrange(1, 9)
        rows.append(tuple(quote))
    return rows


def quote_table(rows, times=None, header="time,bid,bid_size,ask,ask_size"):
    times = times or [T0 + row * 10**9 for row in range(len(rows))]
    return (
        header
        + "\n"
        + "".join(f"{time},{','.join(map(str, row))}\n" for time, row in zip(times, rows, strict=True))
    )


def quotes_of(messages):
    return [tuple(message.get(field) for field in QUOTE_FIELDS) for message in messages]


def nautilus_file(width=16, **columns):
    scale = 10**16 if width == 16 else 10**9
    for name in (name for name in columns if "price" in name or "size" in name):
        fixed = (int(Decimal(str(value)) * scale) for value in columns[name])
        columns[name] = [value.to_bytes(width, "little", signed=True) for value in fixed]
    frame, file = pl.DataFrame(columns), io.BytesIO()
    times = pl.Series([T0 + row for row in range(len(frame))], dtype=pl.UInt64)
    frame.with_columns(ts_event=times, ts_init=times + 5).write_parquet(
        file, metadata={"instrument_id": "XYZ.SIM"}
    )
    return file.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def json_lines(*objects):
    return "".join(json.dumps(found) + "\n" for found in objects)


def ticker(ms, bid_size, **more):
    data = {"u": 1, "s": "BTCUSDT", "b": "61000.10", "B": str(bid_size), "a": "61000.20", "A": "1.0"}
    times = {} if ms is None else {"e": "bookTicker", "T": T0 // 10**6 + ms}
    return {"stream": "btcusdt@bookTicker", "data": data | times | more}


def trade(ms, stream="trade"):
    data = {"e": stream, "T": T0 // 10**6 + ms, "s": "BTCUSDT", "p": "61000.10", "q": "0.5", "m": True}
    return {"stream": f"btcusdt@{stream}", "data": data}


def dbn_file(records, schema=dbn.Schema.MBO, ids=(7,)):
    """The symbol ESH4 has one of the ids on each day from 2024-03-15."""
    intervals = [
        SimpleNamespace(start_date=date(2024, 3, 15 + day), end_date=date(2024, 3, 16 + day), symbol=str(id_))
        for day, id_ in enumerate(ids)
    ]
    mappings = [SimpleNamespace(raw_symbol="ESH4", intervals=intervals)]
    metadata = dbn.Metadata(
        "GLBX.MDP3", T0, dbn.SType.RAW_SYMBOL, dbn.SType.INSTRUMENT_ID, schema, mappings=mappings
    )
    return metadata.encode() + b"".join(map(bytes, records))


def order(ts, action="A", side="B", price=5000, size=1, order_id=1, flags=128, id_=7, publisher=1, recv=None):
    fixed = dbn.UNDEF_PRICE if price is None else int(price * 10**9)
    return dbn.MBOMsg(
        publisher, id_, ts, order_id, fixed, size, dbn.Action(action), dbn.Side(side), recv or ts + 50, flags
    )


def write(folder, content, name="input.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def write_lobster(folder, messages=LOBSTER_MESSAGES, book=LOBSTER_BOOK, name=LOBSTER_NAME, levels=1):
    if book is not None:
        write(folder, book, name.format("orderbook", levels))
    return write(folder, messages, name.format("message", levels))


def dicts(feed):
    return [message for chunk in feed for message in chunk.messages.to_dicts()]


def read(inputs, **options):
    return dicts(open_feed(inputs, **options))


def refusal(inputs, **options):
    with pytest.raises(InputError) as raised:
        read(inputs, **options)
    return str(raised.value)


def column(messages, key):
    return [message.get(key) for message in messages]
