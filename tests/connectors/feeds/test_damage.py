"""Any damage to any format ends in sound messages or in an InputError."""

import gzip
import io
import zipfile
from contextlib import suppress

import polars as pl
import py7zr
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fsh_connectors.feeds import open_feed
from fsh_stream.errors import InputError
from tests.connectors.feeds import samples as s
from tests.connectors.feeds.test_feed import WIRE


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def archived(opener):
    def write(file):
        with opener(file, "w") as archive:
            archive.writestr(*(("a.csv", s.QUOTES)[:: 1 if opener is zipfile.ZipFile else -1]))

    return written(write)


SAMPLES = {
    **{
        name: getattr(s, name).encode() for name in dir(s) if "\n" in str(getattr(s, name)) and name.isupper()
    },
    "dates": b"date;time;type\n15.03.2024;14:30:00,5;a\n16.03.2024;14:30:01,5;b\n",
    "messages": s.json_lines(*WIRE).encode(),
    "json quotes": written(pl.read_csv(s.QUOTES.encode()).write_ndjson),
    "recording": s.json_lines(s.ticker(1, 5), s.trade(2), s.ticker(3, 4)).encode(),
    "dbn": s.dbn_file([s.order(s.T0 + row, action) for row, action in enumerate("AMTFC")]),
    "parquet": written(pl.read_csv(s.QUOTES.encode()).write_parquet),
    "nautilus": s.nautilus_file(bid_price=[1.5], ask_price=[2], bid_size=[1], ask_size=[1]),
    "xlsx": s.workbook(quotes=[line.split(",") for line in s.QUOTES.split()]),
    "packed times": s.quote_table(
        s.walk(30), [f"9{59 + n // 20 * 41}{n * 2:02}187" for n in range(30)]
    ).encode(),
    "serial days": s.quote_table(s.walk(5), [f"{45366 + n / 86_400_000:.11f}" for n in range(5)]).encode(),
    "blanks": s.quote_table([(1, n, "", "") if n % 2 else ("", "", 2, n) for n in range(12)]).encode(),
    "gzip": gzip.compress(s.QUOTES.encode(), mtime=0),
    "zip": archived(zipfile.ZipFile),
    "7z": archived(py7zr.SevenZipFile),
}
PIECES = st.sampled_from(
    [
        *(bytes([code]) for code in b'\n\r,;\t "-.:#{}[]\\\0\xff09e'),
        *(b"", b"nan", b"inf", b"1e999", b"9" * 30, b"null", b"true", b"\\ud800", b"time", b"\xef\xbc\x91"),
    ]
)
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.sampled_from([0, 1, 1, 5, 20, 9999]), PIECES), max_size=4)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(edits=EDITS, skip=st.booleans())
def test_a_result_or_a_clear_error(tmp_path, name, edits, skip):
    data = SAMPLES[name]
    for position, length, piece in edits:
        at = position % (len(data) + 1)
        data = data[:at] + piece + data[at + length :]
    if name.startswith("LOBSTER"):
        path = s.write_lobster(tmp_path, **{name.removeprefix("LOBSTER_").lower(): data})
    else:
        path = s.write(tmp_path, data, s.LEAN_NAME if name.startswith("LEAN") else "input.csv")
    with suppress(InputError):
        for chunk in open_feed(path, skip_bad_rows=skip):
            assert len(chunk.messages) and not list(chunk.messages.problems())
            assert chunk.place(0).startswith(str(tmp_path))
