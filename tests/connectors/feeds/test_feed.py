import gzip
import io
import sys
import zipfile

import numpy as np
import polars as pl
import pytest

from fsh_connectors.feeds import content, open_feed, read_messages
from fsh_stream.errors import InputError
from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, dicts, read, refusal, write

WIRE = [
    {"symbol": "A", "ts": 1, "bid_price": 1.5, "bid_size": 2.0, "ask_price": None, "ask_size": 0.0},
    {"symbol": "A", "ts": 2, "kind": "level", "side": "ask", "price": 2.0, "size": 3.0, "snapshot": True},
    {"symbol": "A", "ts": 3, "kind": "order", "side": "bid", "price": 1.0, "size": 1.0}
    | {"order_id": 2**63 + 1, "action": "add", "sequence": 4, "last": False},
    {"symbol": "A", "ts": 4, "kind": "halt"},
    {"symbol": "quakes", "ts": 5, "type": "shock", "state": "calm"},
]


def test_messages_come_back_as_written(tmp_path):
    assert read(write(tmp_path, s.json_lines(*WIRE))) == WIRE
    keys = list(dict.fromkeys(key for message in WIRE for key in message))
    rows = [
        keys,
        *(["" if (cell := found.get(key)) is None else str(cell) for key in keys] for found in WIRE),
    ]
    assert read(write(tmp_path, "".join(",".join(row) + "\n" for row in rows)), time_unit="ns") == WIRE


def test_a_kind_that_first_appears_late_in_a_file_is_read(tmp_path):
    messages = [WIRE[0]] * 3000 + [WIRE[1]]
    assert read(write(tmp_path, s.json_lines(*messages)))[-1] == WIRE[1]


def test_symbols_get_chunks_and_labels_of_their_own(tmp_path):
    path = write(tmp_path, "time,symbol,type\n5,007,x\n1,NA,y\n\n6,007,z\n")
    first, second = open_feed(path)
    assert (first.messages.symbol, first.messages.types, first.place(1)) == (
        "007",
        ("x", "z"),
        f"{path}, line 5",
    )
    assert (second.messages.symbol, second.messages.types) == ("NA", ("y",))
    assert read_messages(path, symbols="NA").types == ("y",)
    with pytest.raises(InputError, match="second symbol"):
        read_messages(path)
    assert "the symbols are '007', 'NA'" in refusal(path, symbols="B")


def test_labels_that_look_alike_are_pointed_out(tmp_path):
    feed = open_feed(write(tmp_path, "time,type\n1,buy\n2,Buy\n3,caf\xe9\n4,cafe\u0301\n5,1.0\n6,1\n"))
    assert column(dicts(feed), "type") == ["buy", "Buy", "caf\xe9", "caf\xe9", "1", "1"]
    assert feed.warnings == ["'buy' and 'Buy' look alike, and are read as two types"]


def test_a_catalogue_with_the_newest_first(tmp_path, small_blocks):
    small_blocks()
    text = "time,type\n" + "".join(f"{row // 2},t{row % 2}\n" for row in reversed(range(200)))
    found = read(write(tmp_path, text))
    assert column(found, "ts") == [row // 2 * 10**9 for row in range(200)]
    assert column(found, "type") == ["t0", "t1"] * 100


def test_files_are_ordered_by_time_and_may_not_overlap(tmp_path):
    late, early = write(tmp_path, "time\n500\n900\n", "a.csv"), write(tmp_path, "time\n1\n2\n", "b.csv")
    write(tmp_path, "ts,warm,state,model_version\n1,true,1,1\n", "forecasts.csv")
    write(tmp_path, "Some words.\n", "notes.txt")
    feed = open_feed(tmp_path)
    assert column(dicts(feed), "ts") == [second * 10**9 for second in (1, 2, 500, 900)]
    assert len(feed.warnings) == 2 and feed.paths == [early, late]
    write(tmp_path, "time\n600\n", "c.csv")
    assert f"{late} runs to" in refusal(tmp_path)
    write(tmp_path, bytes(100), "c.csv")
    assert "c.csv: this is neither" in refusal(tmp_path)


@pytest.mark.parametrize("packing", ["plain", "gzip", "zip", "parquet"])
def test_standard_input(tmp_path, monkeypatch, packing):
    path, piped = write(tmp_path, s.QUOTES), io.BytesIO()
    if packing == "zip":
        with zipfile.ZipFile(piped, "w") as archive:
            archive.write(path, "quotes.csv")
    elif packing == "parquet":
        pl.read_csv(path).write_parquet(piped)
    else:
        piped.write((gzip.compress if packing == "gzip" else bytes)(s.QUOTES.encode()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(piped.getvalue()))))
    assert read("-") == read(path)


@pytest.mark.parametrize(
    ("row", "cause", "reason"),
    [
        (f"{T0},ES,abc,1,2,1", "bid_price 'abc' is not a number", "malformed"),
        (f"{T0},ES,1,,2,1", "bid_size is missing", "malformed"),
        (f"{T0},ES,1,1,2,-1", "ask_size '-1' is negative", "negative_size"),
        (f"{T0},ES,inf,1,2,1", "bid_price 'inf' is not finite", "not_finite"),
        (f"{T0},ES,NaN,1,2,1", "bid_price 'NaN' is not finite", "not_finite"),
        (f"{T0},,1,1,2,1", "symbol is missing", "malformed"),
        (f"{T0},{'E' * 201},1,1,2,1", "symbol is longer than", "over_limit"),
        (f"{T0}0,ES,1,1,2,1", f"time '{T0}0' is outside the years", "time_out_of_range"),
        ("1.71051E+18,ES,1,1,2,1", "time '1.71051E+18' has lost its digits", "malformed"),
        (f"{T0},ES,1,1,2", "the row has 5 fields, not 6", "malformed"),
        (f"{T0},ES,1,5,1,2,1", "the row has 7 fields, not 6", "malformed"),
        (f'{T0},"ES,1,1,2,1', "a quote is left open", "malformed"),
    ],
)
def test_a_bad_row_is_named_or_counted(tmp_path, row, cause, reason):
    lines = s.QUOTES.splitlines()
    path = write(tmp_path, "\n".join([*lines[:3], row, *lines[3:], ""]))
    assert refusal(path).startswith(f"{path}, line 4: {cause}")
    feed = open_feed(path, skip_bad_rows=True)
    assert dicts(feed) == read(write(tmp_path, s.QUOTES, "clean.csv"))
    assert feed.skipped == {reason: 1}


def test_a_json_quote_must_have_its_keys(tmp_path):
    quote = {"time": T0, "bid": 1, "bid_size": 1, "ask": 2, "ask_size": 1}
    path = write(tmp_path, s.json_lines(quote, quote | {"ask": None, "ask_size": None}, {"time": T0}))
    assert "line 3: bid is missing" in refusal(path)


def test_what_is_cut_short_is_reported_with_its_place(tmp_path):
    assert "line 6: the file is cut short" in refusal(write(tmp_path, s.QUOTES[:-12]))
    assert "line 5: the line is cut short" in refusal(write(tmp_path, s.json_lines(*WIRE)[:-9]))
    feed = open_feed(write(tmp_path, s.QUOTES[:-3]))
    assert len(dicts(feed)) == 5 and "may be cut short" in feed.warnings[0]

    text = "time\n" + "".join(f"{row}\n" for row in range(5000))
    path = write(tmp_path, gzip.compress(text.encode())[:-2000])
    feed = open_feed(path, skip_bad_rows=True)
    kept = column(dicts(feed), "ts")
    assert kept == [row * 10**9 for row in range(len(kept))] and feed.skipped == {"truncated": 1}
    assert f"line {len(kept) + 2}: the compressed file is cut short" in refusal(path)

    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", text)
    pl.DataFrame({"time": [1, 2]}).write_parquet(tmp_path / "a.pq")
    for name in ("a.zip", "a.pq"):
        cause = refusal(write(tmp_path, (tmp_path / name).read_bytes()[:200]))
        assert "cut short" in cause and "byte 200" in cause


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (gzip.compress(b"time\n1\n" + b"9" * 2 * content.MAX_LINE_BYTES), "line 3: longer than the limit"),
        ('{"ts": 1, "type": "a"}\n{"x": ' + "[" * 100_000, "line 2: the JSON is nested deeper"),
        (
            "time,type\n" + "".join(f"{row},t{row}\n" for row in range(99)),
            "line 34: more than the limit of 32",
        ),
        (
            "time,state\n" + "".join(f"{row},{row}\n" for row in range(99)),
            "line 66: more than the limit of 64",
        ),
        ("time" + ",x" * 6000 + "\n", "limit of 5,000 columns"),
        ('{"ts": 1, "kind": "trade", "price": 1, "size": 1}', "trades and no book"),
        ('{"stream": "x@kline", "data": {}}', "no bookTicker or depth"),
        ("", "is empty"),
        ("time,type\n", "no rows"),
        ('[{"time": 1}]', "one JSON array"),
        ("time,price,size\n1,2,3\n", "trades with no book"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_limits_and_files_of_no_use(tmp_path, text, cause):
    assert cause in refusal(write(tmp_path, text))


def test_a_quote_table_may_mark_snapshots_and_packets(tmp_path):
    head = "time,bid,bid_size,ask,ask_size,last"
    found = read(write(tmp_path, f"{head},snapshot\n{T0},1,1,2,1,,true\n{T0},1,2,2,1,false,\n"))
    assert (column(found, "snapshot"), column(found, "last")) == ([True, None], [None, False])
    assert column(read(write(tmp_path, f"{head}\n{T0},1,1,2,1,1.5\n")), "last") == [None]


@pytest.mark.parametrize("as_json", [False, True])
def test_marks_covariates_and_sequences_come_with_their_rows(tmp_path, small_blocks, as_json):
    small_blocks(40)
    text = "ts,sequence,mark,Is Open\n" + "".join(
        f"{T0 + row},{'ab'[row % 2]},{mark},{row < 2}\n"
        for row, mark in enumerate(("1.5", "", "inf", "-2") * 9)
    )
    path = write(tmp_path, pl.read_csv(text.encode(), infer_schema=False).write_ndjson() if as_json else text)
    found = read_messages(path, marks="mark", covariates="is_open")
    assert found.inputs == ("mark", "is_open") and found.types == ("event",)
    np.testing.assert_array_equal(
        found.records["inputs"][:4, :2], [[1.5, 1], [np.nan, 1], [np.nan, 0], [-2, 0]]
    )
    assert [rows[:2].tolist() for rows in found.sequences()] == [[0, 2], [1, 3]]


def test_a_mark_that_cannot_be_read_is_refused(tmp_path):
    assert "no column 'x'" in refusal(write(tmp_path, s.EVENTS), marks="x")
    assert "line 2: x 'up' is not a number" in refusal(write(tmp_path, "time,x\n1,up\n"), marks="x")
    assert "tardis has no field 'x'" in refusal(write(tmp_path, s.TARDIS_L2), covariates="x")
