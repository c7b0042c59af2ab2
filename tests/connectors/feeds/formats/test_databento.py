import random

import databento_dbn as dbn
import pytest

from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, read, refusal, write

DAY = 86_400 * 10**9


def test_mbo_export(tmp_path):
    found = read(write(tmp_path, s.DATABENTO_MBO))
    assert column(found, "kind") == ["order", "order", "trade", "order", "order", "clear"]
    assert found[0]["order_id"] == 2**64 - 1 and found[0]["price"] == 5000.25
    assert found[2]["side"] == "ask", "a buyer lifts a resting ask"
    assert found[3]["size"] == 0, "the cancel after a fill is what changes the book"
    assert column(found, "last") == [None, None, False, False, None, None]
    assert column(found, "ts") == [T0 + step for step in (100, 200, 300, 300, 300, 400)]


@pytest.mark.parametrize("pretty", [False, True])
def test_dbn_reads_as_the_vendors_own_export_of_it(tmp_path, small_blocks, pretty):
    draw = random.Random(0)
    records = [
        s.order(
            T0 + row, draw.choice("ACMTF"), draw.choice("AB"), 5000 + row / 4, row, row, draw.choice((0, 128))
        )
        for row in range(200)
    ]
    data = s.dbn_file(records)
    with (tmp_path / "export").open("wb") as file:
        transcoder = dbn.Transcoder(
            file, dbn.Encoding.CSV, dbn.Compression.NONE, pretty, pretty, map_symbols=True
        )
        transcoder.write(data)
        transcoder.flush()
    exported = read(tmp_path / "export")
    small_blocks(1000)
    assert len(exported) == 200 and read(write(tmp_path, data, "x.dbn")) == exported


def test_a_snapshot_is_timed_by_when_it_was_taken(tmp_path):
    records = [s.order(T0 - 3 * DAY, flags=40, recv=T0), s.order(T0 - 5, order_id=2, recv=T0 + 9)]
    found = read(write(tmp_path, s.dbn_file(records)))
    assert column(found, "ts") == [T0, T0] and column(found, "snapshot") == [True, None]


def test_files_joined_in_the_wrong_order_are_not_smoothed_over(tmp_path):
    assert column(read(write(tmp_path, s.dbn_file([s.order(T0 + DAY), s.order(T0)]))), "ts") == [T0 + DAY, T0]


def test_symbols_follow_the_mappings_and_the_venues(tmp_path):
    records = [s.order(T0), s.order(T0, id_=99), s.order(T0, publisher=2), s.order(T0 + DAY, id_=8)]
    found = read(write(tmp_path, s.dbn_file(records, ids=(7, 8))))
    assert column(found, "symbol") == ["ESH4", "ESH4", "99", "ESH4@2"]


def test_a_live_recording_names_its_symbols_as_it_goes(tmp_path):
    raw = dbn.SType.RAW_SYMBOL
    mapping = dbn.SymbolMappingMsg(1, 99, T0, raw, "NQH4", raw, "NQH4", T0, T0 + DAY)
    records = [dbn.SystemMsg(T0, "Heartbeat"), mapping, s.order(T0, id_=99)]
    assert column(read(write(tmp_path, s.dbn_file(records, schema=None))), "symbol") == ["NQH4"]


def test_top_of_book_orders_replace_their_side(tmp_path):
    records = [s.order(T0, order_id=0, flags=192), s.order(T0 + 1, price=None, size=0, order_id=0, flags=192)]
    found = read(write(tmp_path, s.dbn_file(records)))
    assert column(found, "action") == ["modify", "delete"] and len(set(column(found, "order_id"))) == 1


def test_a_trade_that_ends_an_event_with_a_new_book_is_that_book(tmp_path):
    head = (
        "ts_event,rtype,instrument_id,action,side,price,size,flags,bid_px_00,ask_px_00,bid_sz_00,ask_sz_00\n"
    )
    rows = (
        "A,B,9.5,5,128,9.5,10,5,8",
        "T,B,10,3,0,9.5,10,5,8",
        "T,N,10,1,128,9.5,10,5,5",
        "T,N,9.7,1,128,9.5,10,5,5",
    )
    found = read(write(tmp_path, head + "".join(f"{T0},1,7,{row}\n" for row in rows)))
    assert column(found, "kind") == [None, "trade", None, "trade"]
    assert (found[2]["action"], found[2]["ask_size"]) == ("trade", 5)


def test_dbn_that_cannot_be_used(tmp_path):
    data = s.dbn_file([s.order(T0), s.order(T0)])
    assert "record 2: the file is cut short" in refusal(write(tmp_path, data[:-9]))
    assert "cut short in its metadata" in refusal(write(tmp_path, data[:50]))
    assert "schema ohlcv-1s" in refusal(write(tmp_path, s.dbn_file([], dbn.Schema.OHLCV_1S)))


def test_records_of_price_levels(tmp_path):
    records = [
        s.order(T0, action, size=size, order_id=0, flags=144)
        for action, size in zip("AMC", (5, 7, 7), strict=True)
    ]
    found = read(write(tmp_path, s.dbn_file(records)))
    assert column(found, "kind") == ["level"] * 3 and column(found, "size") == [5, 7, 0]


def status(ts, action, is_trading=None):
    return dbn.StatusMsg(
        1, 7, ts, ts + 50, dbn.StatusAction(action), is_trading=dbn.TriState(is_trading or "~")
    )


@pytest.mark.parametrize("form", ["file", "export", "live"])
def test_halts(tmp_path, form):
    orders = [s.order(T0 + step, order_id=step) for step in (0, 200, 400)]
    statuses = [status(T0 - 900, 1, "N"), status(T0 + 100, 7, "Y"), status(T0 + 150, 14), status(T0 + 300, 8)]
    if form == "live":
        write(
            tmp_path, s.dbn_file(sorted(orders + statuses, key=lambda record: record.ts_event), schema=None)
        )
    else:
        write(tmp_path, s.dbn_file(orders), "book.dbn")
        path = write(tmp_path, s.dbn_file(statuses, dbn.Schema.STATUS), "status")
        if form == "export":
            data = path.read_bytes()
            with path.open("wb") as file:
                transcoder = dbn.Transcoder(file, dbn.Encoding.CSV, dbn.Compression.NONE, map_symbols=True)
                transcoder.write(data)
                transcoder.flush()
        assert "halts and no book" in refusal(path)
    assert column(read(tmp_path), "kind") == ["halt", "order", "resume", "order", "halt", "order"]
