"""However a file was saved, it gives the same messages, or an error with the flag that settles it."""

import bz2
import gzip
import lzma
import re
from datetime import UTC, datetime
from importlib import import_module

import pandas as pd
import polars as pl
import pytest

from fsh_connectors.feeds import content
from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, read, refusal, write


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def semicolons(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def indexed(text):
    has_header = text[0].isalpha()
    rows = enumerate(text.splitlines(), -has_header)
    return "".join(f"{'' if row < 0 else row},{line}\n" for row, line in rows)


def header(change):
    return lambda text: re.sub(r"\A[a-z].*", lambda line: change(line[0]), text)


FORMS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "semicolons": semicolons,
    "declared": lambda text: "sep=;\n" + semicolons(text),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "quoted decimal commas": lambda text: each_line(lambda line: '"' + line.replace(";", '","') + '"')(
        semicolons(text)
    ),
    "index": indexed,
    "upper case": header(str.upper),
    "words": header(lambda line: line.replace("_", " ").title()),
    "spaces": each_line(lambda line: f" {line.replace(',', ' , ')} "),
    "last separator": each_line(lambda line: line + ","),
    "blank rows": each_line(lambda line: f"\n{line}\n  \n{',' * line.count(',')}"),
    "title": lambda text: "Export of 15 March, all rows\nSource,the desk\n\n" + text,
    "comment": lambda text: "# saved by hand\n" + text + "# the end\n",
    "gzip": lambda text: gzip.compress(text[:40].encode()) + gzip.compress(text[40:].encode()),
    "zstd": lambda text: import_module(content._ZSTD).compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
TABLES = ("EVENTS", "QUOTES", "TARDIS_L2", "TARDIS_QUOTES", "DATABENTO_MBO", "BINANCE_DUMP")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_table_in_every_form(tmp_path, form):
    for name in TABLES:
        text = getattr(s, name)
        assert read(write(tmp_path, FORMS[form](text))) == read(write(tmp_path, text)), name
    saved = s.write_lobster(tmp_path / "saved", FORMS[form](s.LOBSTER_MESSAGES), FORMS[form](s.LOBSTER_BOOK))
    assert read(saved) == read(s.write_lobster(tmp_path))


@pytest.mark.parametrize("form", ["crlf", "utf-16", "quotes", "blank rows", "zstd"])
@pytest.mark.parametrize("size", [7, 64, 301])
@pytest.mark.slow
def test_blocks_may_end_anywhere(tmp_path, small_blocks, form, size):
    text = "time,type,note\n" + "".join(f"{row}.5,caf\xe9{row % 3},x\n" for row in range(60))
    expected = read(write(tmp_path, text))
    small_blocks(size)
    assert read(write(tmp_path, FORMS[form](text))) == expected


def test_a_quoted_cell_may_span_lines_and_blocks(tmp_path, small_blocks):
    small_blocks(50)
    text = "time,note,type\n" + "".join(f'{row},"a, ""b""\n\n{row},c,d",up\n' for row in range(40))
    assert column(read(write(tmp_path, text)), "ts") == [row * 10**9 for row in range(40)]


@pytest.mark.parametrize("name", TABLES)
def test_json_lines_and_parquet(tmp_path, small_blocks, name):
    path = write(tmp_path, getattr(s, name))
    expected = read(path)
    frame = pl.read_csv(path, schema_overrides={"order_id": pl.UInt64} if "MBO" in name else None)
    frame.write_ndjson(tmp_path / "lines")
    frame.write_parquet(tmp_path / "columns")
    small_blocks(2000)
    assert read(tmp_path / "lines") == read(tmp_path / "columns") == expected
    assert read(write(tmp_path, gzip.compress((tmp_path / "columns").read_bytes()))) == expected


@pytest.mark.parametrize(
    ("cell", "after"),
    [
        ("2024-03-15T14:30:00Z", 0),
        ("2024-03-15 14:30:00.123456789", 123_456_789),
        ("2024-03-15T10:30:00.5-04:00", 500_000_000),
        ("2024-03-15T20:00:00+0530", 0),
        ("2024-03-15 14:30:00 UTC", 0),
        ("2024/03/15 14:30", 0),
        ("15.03.2024 14:30:00", 0),
        ("3/15/2024 2:30:00 PM", 0),
        ("15 Mar 2024 14:30:00", 0),
        ("20240315-14:30:00.001", 1_000_000),
        ("1710513000", 0),
        ("1710513000.000000001", 1),
        ("1710513000123", 123_000_000),
        ("1710513000123.456", 123_456_000),
        ("1710513000123456", 123_456_000),
        ("1710513000123456789", 123_456_789),
        ("1.710513000000000001e9", 1),
    ],
)
@pytest.mark.slow
def test_times_are_exact(tmp_path, cell, after):
    for text in (
        f"time,type\n{cell},a\n",
        f"Timestamp,Bid,BidSize,Ask,AskSize\n{cell},1,1,2,1\n",
        f"time\n{cell}\n",
    ):
        assert column(read(write(tmp_path, text)), "ts") == [T0 + after]
    if cell[:3] in ("171", "1.7"):
        assert read(write(tmp_path, f'{{"time": {cell}, "type": "a"}}'))[0]["ts"] == T0 + after


@pytest.mark.parametrize(
    ("text", "flag", "options", "ts"),
    [
        ("time,type\n03/04/2024,a\n", "--time-format", {"time_format": "%m/%d/%Y"}, 1_709_510_400 * 10**9),
        ("time,type\n20240315,a\n", "--time-format", {"time_format": "%Y%m%d"}, 1_710_460_800 * 10**9),
        ("date,type\n45366,a\n", "--time-unit", {"time_unit": "d"}, 45_366 * 86_400 * 10**9),
        ("time,type\n34200000000000,a\n", "--time-unit", {"time_unit": "ns"}, 34_200 * 10**9),
        ("time,bid,bsize,ask,asize\n34200000,1,1,2,1\n", "--time-unit", {"time_unit": "ms"}, 34_200 * 10**9),
        ("time;type\n1,234;a\n", "--decimal", {"decimal": "comma"}, 1_234_000_000),
        ("time;type\n1.234;a\n", "--decimal", {"decimal": "comma"}, 1_234 * 10**9),
        ("time,type\n1,caf\xe9\n".encode("cp1252"), "--encoding", {"encoding": "cp1252"}, 10**9),
        ("when,what\n1,a\n", "--columns", {"columns": "time=when,type=what"}, 10**9),
        ("1,a\n2,b\n", "--columns", {"columns": "time=1,type=2"}, 10**9),
        ("time,time,type\n1,2,a\n", "--columns", {"columns": "time=2"}, 2 * 10**9),
        ("time,w,x,y,z\n1,5,1,6,1\n", "--format events", {"format": "events"}, 10**9),
        ("time,bid,ask,x,y\n1,5,6,1,1\n", "--columns", {"columns": "bid_size=x,ask_size=y"}, 10**9),
    ],
)
@pytest.mark.slow
def test_doubt_names_the_flag_that_settles_it(tmp_path, text, flag, options, ts):
    path = write(tmp_path, text)
    assert flag in refusal(path)
    assert read(path, **options)[0]["ts"] == ts


def test_units_zones_and_separate_dates(tmp_path):
    def first(text, **options):
        return read(write(tmp_path, text), **options)[0]["ts"]

    assert first("time,type\n0.00724050925925926,a\n", time_unit="d") == 625_580_000_000
    assert first("Time (ms),type\n1.5,a\n") == 1_500_000
    assert first("time,type\n1710513000000,a\n", time_unit="d") == T0
    assert first("date,time,type\n20240315,10:30:00,a\n", timezone="America/New_York") == T0
    assert first("date,time,type\n03/15/24,14:30:00,a\n", time_format="%m/%d/%y") == T0
    assert first("time,type\n15/03/24 14:30:00.25,a\n", time_format="%d/%m/%y %H:%M:%S.%f") == T0 + 25 * 10**7
    assert first("time,type\n2024-03-15T14:30:00Z,a\n", timezone="Asia/Tokyo") == T0
    assert first("time;type\n1.234,5;a\n") == 1_234_500_000_000
    twice = write(tmp_path, "time,type\n2024-11-03 01:30:00,a\n")
    assert "when the clocks change" in refusal(twice, timezone="America/New_York")


def test_frames_as_pandas_r_and_numpy_save_them(tmp_path):
    times = pd.DatetimeIndex([datetime.fromtimestamp(T0 // 10**9 + row, UTC) for row in range(3)])
    frame = pd.DataFrame({"type": ["a", "b", "a"], "state": [1, None, 2]}, times.tz_convert("Asia/Tokyo"))
    frame.to_csv(tmp_path / "pandas")
    rows = [(T0 // 10**9 + row, *rest) for row, rest in enumerate((("a", 1), ("b", "NA"), ("a", 2)))]
    write(
        tmp_path,
        '"time" "type" "state"\n' + "".join(f'"{n}" {t} "{a}" {b}\n' for n, (t, a, b) in enumerate(rows, 1)),
        "r",
    )
    write(tmp_path, "# time type state\n" + "".join(f"{t:.18e} {a} {b}\n" for t, a, b in rows), "numpy")
    pl.DataFrame(
        {"__index_level_0__": times.to_pydatetime().tolist(), "type": list("aba"), "state": [1, None, 2]}
    ).write_parquet(tmp_path / "parquet")
    for path in tmp_path.iterdir():
        found = read(path)
        assert column(found, "ts") == [T0 + row * 10**9 for row in range(3)], path.name
        assert column(found, "state") == [1, None, 2], path.name
