import gzip
import zipfile

import polars as pl
import py7zr
import pytest

from fsh_connectors.feeds import open_feed
from tests.connectors.feeds.samples import (
    LOBSTER_BOOK,
    LOBSTER_MESSAGES,
    LOBSTER_NAME,
    column,
    dicts,
    read,
    refusal,
    write,
    write_lobster,
)

OPEN = 1_710_509_400 * 10**9  # 09:30 in New York, in summer time


@pytest.fixture
def clean(tmp_path):
    return read(write_lobster(tmp_path / "clean"))


def test_a_pair_gives_one_message_a_row(clean):
    def quote(after, bid_size, ask_size, action):
        bid = {"bid_price": 100.0 if bid_size else None, "bid_size": bid_size}
        ask = {"ask_price": 100.1 if ask_size else None, "ask_size": ask_size}
        return {"symbol": "XYZ", "ts": OPEN + after, **bid, **ask, "action": action}

    hidden = {"symbol": "XYZ", "ts": OPEN + 1_123_456_789, "kind": "trade"}
    assert clean == [
        quote(1, 100, 0, "add") | {"snapshot": True},
        quote(500_000_000, 100, 1200, "add"),
        hidden | {"side": "ask", "price": 100.05, "size": 7},
        quote(2 * 10**9, 60, 1200, "trade"),
        quote(3_250_000_000, 60, 1000, "cancel"),
        quote(4 * 10**9, 0, 1000, "delete"),
    ]


def test_winter_is_an_hour_later_in_utc(tmp_path):
    path = write_lobster(tmp_path, name=LOBSTER_NAME.replace("03-15", "03-08"))
    assert read(path)[0]["ts"] == OPEN - 7 * 86_400 * 10**9 + 3_600 * 10**9 + 1


def test_a_hidden_trade_in_the_first_row_still_sets_the_book(tmp_path):
    path = write_lobster(tmp_path, "34200,5,0,1,1000500,-1\n" * 2, "1001000,5,1000000,9\n" * 2)
    first, second = read(path)
    assert (first["bid_size"], first["snapshot"], second["kind"]) == (9, True, "trade")


def test_halts_and_crosses(tmp_path):
    rows = ["1,1,5,1000000,1", "7,0,0,-1,-1", "7,0,0,0,-1", "6,-1,900,1000500,-1", "7,0,0,1,-1"]
    messages = "".join(f"{34200 + at},{row}\n" for at, row in enumerate(rows))
    found = read(write_lobster(tmp_path, messages, "1001000,5,1000000,5\n" * 5))
    assert column(found, "kind") == [None, "halt", "halt", "trade", "resume"]
    assert found[3]["side"] is None


@pytest.mark.parametrize(
    ("messages", "book"),
    [
        (LOBSTER_MESSAGES.replace("\n", ",null\n"), LOBSTER_BOOK),
        (LOBSTER_MESSAGES.replace("\n", ",\n").replace(",\n", ",UBSS\n", 1), LOBSTER_BOOK),
        (LOBSTER_MESSAGES, LOBSTER_BOOK.replace("\n", ",9999999999,0,-9999999999,0" * 9 + "\n")),
        ("Time,Type,OrderID,Size,Price,Direction\n" + LOBSTER_MESSAGES, "AP1,AS1,BP1,BS1\n" + LOBSTER_BOOK),
        ("a,b,c,d,e,f\n" + LOBSTER_MESSAGES, "w,x,y,z\n" + LOBSTER_BOOK),
        ("0,1,2,3,4,5\n" + LOBSTER_MESSAGES, "0,1,2,3\n" + LOBSTER_BOOK),
        (LOBSTER_MESSAGES.replace(",-1", ",\u22121"), LOBSTER_BOOK),
    ],
    ids=["seventh column", "sparse seventh", "ten levels", "headers", "odd headers", "numbered", "minus"],
)
def test_other_shapes_of_a_pair(tmp_path, clean, messages, book):
    assert read(write_lobster(tmp_path, messages, book)) == clean


@pytest.mark.parametrize("packing", ["zip", "7z", "gzip", "parquet", "both named", "book named", "folder"])
def test_however_the_pair_is_packed(tmp_path, clean, packing):
    folder = tmp_path / "day"
    given = write_lobster(folder)
    files = sorted(folder.iterdir())
    write(folder, "About these files", "ReadMe.txt")
    if packing in ("zip", "7z"):
        given = tmp_path / "download"
        with (zipfile.ZipFile if packing == "zip" else py7zr.SevenZipFile)(given, "w") as archive:
            for file in folder.iterdir():
                archive.write(file, f"data/{file.name}")
    elif packing == "gzip":
        given = [write(tmp_path, gzip.compress(file.read_bytes()), f"{file.name}.gz") for file in files][0]  # noqa: RUF015
    elif packing == "parquet":
        for file in reversed(files):
            pl.read_csv(file, has_header=False).write_parquet(given := tmp_path / f"{file.name}.pq")
    else:
        given = {"both named": files[::-1], "book named": files[1], "folder": folder}[packing]
    assert read(given) == clean


def test_a_folder_is_read_day_by_day(tmp_path):
    for ticker, day in (("B", "19"), ("B", "18"), ("A", "19")):
        write_lobster(
            tmp_path / str(40 - int(day)), name=LOBSTER_NAME.replace("XYZ", ticker).replace("15", day)
        )
    feed = open_feed(tmp_path)
    found = dicts(feed)
    assert column(found, "symbol") == ["B"] * 6 + ["A"] * 6 + ["B"] * 6
    assert column(found, "snapshot") == [True, *[None] * 5] * 3
    assert (len(feed.paths), feed.progress(), feed.tells_trades) == (6, 1.0, True)
    assert column(read(tmp_path, symbols="A"), "symbol") == ["A"] * 6


@pytest.mark.parametrize(("messages", "books"), [(50, 49), (49, 50), (50, 1)])
def test_files_of_different_length_are_refused(tmp_path, small_blocks, messages, books):
    small_blocks()
    path = write_lobster(tmp_path, LOBSTER_MESSAGES * messages, LOBSTER_BOOK * books)
    text = refusal(path, skip_bad_rows=True)
    assert f"has {6 * messages} rows" in text and f"has {6 * books}:" in text


def test_a_bad_row_in_either_file_takes_its_partner_along(tmp_path, clean):
    messages, book = (
        LOBSTER_MESSAGES.replace("34200.5,", "soon,"),
        LOBSTER_BOOK.replace("1000,1000,1", "1000,-5,1"),
    )
    path = write_lobster(tmp_path, messages, book)
    assert "message_1.csv, line 2: column 1 'soon' is not a number" in refusal(path)
    feed = open_feed(path, skip_bad_rows=True)
    assert column(dicts(feed), "ts") == [clean[row]["ts"] for row in (0, 2, 3, 5)]
    assert feed.skipped == {"malformed": 1, "negative_size": 1}
    assert "orderbook_1.csv, line 5" in refusal(write_lobster(tmp_path, book=book))


def test_messages_alone(tmp_path):
    assert "cannot rebuild a book" in refusal(write_lobster(tmp_path, book=None))
    feed = open_feed(write_lobster(tmp_path, book=None, levels=50))
    found = dicts(feed)
    assert column(found, "kind") == ["order", "order", "trade", "order", "order", "order"]
    assert column(found, "order_id") == [11, 12, None, 11, 12, 11]
    assert "rebuilt from the messages" in feed.warnings[0]
    nameless = write(tmp_path, LOBSTER_MESSAGES)
    assert "--format lobster" in refusal(nameless)
    assert read(nameless, format="lobster")[0]["ts"] == 34_200 * 10**9 + 1


def test_a_book_file_alone_says_what_it_lacks(tmp_path):
    assert "without its message file" in refusal(write(tmp_path, LOBSTER_BOOK))


def test_messages_alone_say_how_deep_they_are(tmp_path):
    found = read(write_lobster(tmp_path, book=None, levels=10))
    assert column(found, "max_levels") == [10, 10, None, 10, 10, 10]
