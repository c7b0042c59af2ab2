"""Every row of the shared data's two RIGHT.tsv files."""

import csv
import os
import re
from pathlib import Path

import pytest

from fsh_connectors.feeds import open_feed
from fsh_stream import Processor
from fsh_stream.units import NANOSECONDS, parse_instant
from tests.conftest import ROOT

FEEDS = Path(os.environ.get("FSH_DATA", ROOT.parent / "shared" / "data"), "feeds")


def rows_of(folder):
    path = FEEDS / folder / "RIGHT.tsv"
    rows = list(csv.DictReader(path.read_text().splitlines(), delimiter="\t")) if path.exists() else [{}]
    return [pytest.param(row, id=f"{row.get('file')} {row.get('symbol', '')}".strip()) for row in rows]


def run(path, flags=""):
    """Each symbol's summary, and the first time."""
    options = {name.replace("-", "_"): value for name, value in re.findall(r"--(\S+) (\S+)", flags)}
    processors, first = {}, []
    for chunk in open_feed(path, **options):
        if chunk.messages.symbol not in processors:
            processors[chunk.messages.symbol] = Processor(refit_every=10**6, drift=False, bins=1)
        processors[chunk.messages.symbol].learn_many(chunk.messages)
        first.append(int(chunk.messages.records["ts"][0]))
    return {symbol: processor.summary() for symbol, processor in processors.items()}, min(first)


def sides(*summaries):
    return [sum(summary["events_by_type"][side] for summary in summaries) for side in ("bid", "ask")]


def noted(pattern, note):
    found = re.search(rf"{pattern} (\d+)/(\d+)", note)
    return found and [int(found[1]), int(found[2])]


@pytest.mark.parametrize("row", rows_of("simulated"))
def test_simulated(data, row):
    summaries, first = run(FEEDS / "simulated" / row["file"], row["flags"])
    if "one book a venue" in row["what"]:
        assert list(summaries) == ["KPLD", "KPLD@P", "KPLD@Z"]
        assert list(map(sides, summaries.values())) == [noted(venue, row["what"]) for venue in "NPZ"]
    elif row["bid"]:
        assert sides(*summaries.values()) == [int(row["bid"]), int(row["ask"])]
    else:
        assert [one["messages"] for one in summaries.values()] == [
            int(re.search(r"(\d+) trades", row["what"])[1])
        ]
    if row["first_time"]:
        assert abs(first - parse_instant(row["first_time"])) < NANOSECONDS["ms"]
    if "book.halts must be 1" in row["what"]:
        assert [summary["book"]["halts"] for summary in summaries.values()] == [1]


@pytest.fixture(scope="module")
def recorded():
    results = {}
    return lambda name: results.get(name) or results.setdefault(name, run(FEEDS / "recorded" / name)[0])


@pytest.mark.parametrize("row", rows_of("recorded"))
def test_recorded(data, recorded, row):
    summaries, symbol = recorded(row["file"]), row["symbol"] or None
    right = noted(r"CLOSURE RULE \w+", row["note"]) or [int(row["bid"]), int(row["ask"])]
    if alone := noted("venue N alone", row["note"]):
        symbol, right = f"{symbol}@N", alone
    assert sides(*(summaries.values() if row["symbol"].startswith("(all") else [summaries[symbol]])) == right
