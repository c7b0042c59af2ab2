"""A run that is split by symbol gives what one feed on one machine gives."""

import json
import zipfile
from pathlib import Path

import polars as pl
import pytest

from fsh_connectors import cluster
from fsh_connectors.cluster import parts
from fsh_connectors.replay import router
from fsh_stream.errors import InputError
from tests.connectors.replay.markets import DAY, SMALL, jumbled, merged, quotes, read, same_bytes, write

OPTIONS = {"window": 400, "refit_every": 300, "bins": 2}


def as_json(result):
    return json.loads(json.dumps(result))


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet"])
@pytest.mark.slow
def test_the_output_has_the_bytes_of_one_machine(cli, days, suffix):
    local = cli(f"replay {days} {SMALL} --json --out local.{suffix}").summary
    assert as_json(cluster.replay(days, f"split.{suffix}", jobs=2, **OPTIONS)) == local
    assert same_bytes(f"local.{suffix}", f"split.{suffix}")
    assert not list(Path().glob(".*"))


@pytest.mark.slow
def test_late_rows_bad_rows_and_archives_count_as_on_one_machine(cli):
    (a, allowance), b = jumbled(quotes("A", 0, 0, 300)), quotes("B", 1, 0, 300)
    write("in/ab.jsonl", [*a, *b[:9], b[9] | {"bid_size": -1}, *b[10:]])
    write("c.jsonl", merged(quotes("C", 2, 0, 300), quotes("A", 2, 1, 300)))
    with zipfile.ZipFile("in/c.zip", "w") as archive:
        archive.write("c.jsonl")
    Path("in/notes.txt").write_text("what these files are\n")
    local = cli(
        f"replay in {SMALL} --json --out local.jsonl --skip-bad-rows --allow-late {allowance}"
    ).summary
    result = cluster.replay("in", "split.jsonl", jobs=3, skip_bad_rows=True, allow_late=allowance, **OPTIONS)
    assert as_json(result) == local and local["skipped"]
    assert same_bytes("local.jsonl", "split.jsonl")


@pytest.mark.parametrize("still", [3, 21])
@pytest.mark.slow
def test_books_that_never_change_are_kept_or_left_out_as_on_one_machine(cli, still):
    write("in/a.jsonl", quotes("A", count=100))
    for number in range(still):
        first = quotes(f"S{number}", count=100)[0]
        write(f"in/s{number}.jsonl", [first, first | {"ts": first["ts"] + 2 * 10**9}])
    local = cli("replay in --json --out local.jsonl").summary
    assert as_json(cluster.replay("in", "split.jsonl")) == local
    assert same_bytes("local.jsonl", "split.jsonl")


def test_sparse_events_get_the_clock_of_one_machine(cli):
    for name, hour in (("A", 0), ("B", 1)):
        times = [18_000 * DAY + (hour + 5 * n) * 3_600 * 10**9 for n in range(70)]
        write(f"in/{name}.jsonl", [{"ts": ts, "type": "quake", "symbol": name} for ts in times])
    assert "this run takes --every" in cli("replay in --out local.jsonl").err
    cluster.replay("in", "split.jsonl")
    assert same_bytes("local.jsonl", "split.jsonl")


@pytest.mark.slow
def test_a_folder_gets_a_file_for_each_chosen_symbol(cli, days):
    write("days/odd.jsonl", quotes("../X", count=100))
    cli(f"replay {days} {SMALL} --out local.parquet")
    cluster.replay(days, "out/", symbols=["../X", "C"], **OPTIONS)
    assert sorted(path.name for path in Path("out").glob("*.parquet")) == ["%2E.%2FX.parquet", "C.parquet"]
    assert pl.read_parquet("out/C.parquet").equals(pl.read_parquet("local.parquet").filter(symbol="C"))


def test_the_limit_of_symbols_does_not_apply(cli, monkeypatch):
    monkeypatch.setattr(router, "MAX_SYMBOLS", 2)
    write("all.jsonl", merged(*(quotes(name, count=50) for name in "ABC")))
    assert "--dask" in cli("replay all.jsonl").error
    assert list(cluster.replay("all.jsonl")["symbols"]) == ["A", "B", "C"]


@pytest.mark.slow
def test_a_bad_file_and_a_bad_symbol_name_themselves_and_the_rest_is_done(cli, days):
    cli(f"replay {days} {SMALL} --out local.jsonl")
    Path("days/cut.parquet").write_bytes(b"PAR1 and no more")
    c = quotes("C", 9, 3, 100)
    write("days/late.jsonl", [*c[:50], c[10], *c[50:]])
    with pytest.raises(cluster.IncompleteRun) as raised:
        cluster.replay(days, "split.jsonl", **OPTIONS)
    cut, late = raised.value.failures
    assert "cut.parquet" in cut and "late.jsonl, line 51" in late and "left out: 'C'" in late
    assert list(raised.value.result["symbols"]) == ["A", "B"]
    assert read("split.jsonl") == [row for row in read("local.jsonl") if row["symbol"] != "C"]


@pytest.mark.parametrize(
    ("inputs", "out", "cause"),
    [
        ("nowhere", None, "no such file"),
        ("-", None, "not a pipe"),
        ("days", "-", "must name a file"),
        ("days", "days/a0.jsonl", "is an input"),
        ("days", "days/", "holds inputs"),
    ],
)
def test_what_workers_cannot_use_is_refused(days, inputs, out, cause):
    with pytest.raises(InputError, match=cause):
        cluster.replay(inputs, out)


def test_an_output_that_the_workers_do_not_share_is_refused(days, monkeypatch):
    monkeypatch.setattr(parts.Folder, "create", lambda folder: None)
    with pytest.raises(InputError, match="shared disk"):
        cluster.replay(days, "out.parquet")


def test_real_vendors_files_give_the_bytes_of_one_machine(cli, data):
    files = [*(data / "lobster").glob("AMZN*_1.csv"), data / "quotes/small_caps/UK_20251114.parquet"]
    local = cli("replay --json --out local.parquet", *files).summary
    assert as_json(cluster.replay(files, "split.parquet")) == local
    assert same_bytes("local.parquet", "split.parquet")
