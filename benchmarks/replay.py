"""The command line: how soon it answers, and how a replay's time and memory grow with its input.

Each replay is a process of its own. It reports its CPU time, start-up included, and its peak memory.
Refits are rare here, so that the reading and writing show.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from benchmarks.feeds import peak_megabytes
from fsh_stream.events import QUOTE_FIELDS

EVENTS = 100_000
_OPTIONS = ("--window", "2000", "--refit-every", "20000", "--every", "event", "--json")


def _run(*arguments: object) -> tuple[float, str]:
    """The wall time of a Python process, and its last line."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    printed = subprocess.check_output(command, cwd=Path(__file__).parent.parent, text=True)
    return time.perf_counter() - start, printed.rstrip().rpartition("\n")[2]


def _market(events: int, folder: str) -> Path:
    from fsh_stream.market import simulated_market

    records, path = simulated_market(events).records, Path(folder, f"{events}.csv")
    pl.DataFrame({name: records[name] for name in ("ts", *QUOTE_FIELDS)}).write_csv(path)
    return path


def _replay(market: Path, out: Path) -> tuple[float, float]:
    _, report = _run("-m", "benchmarks.replay", "replay", market, "--out", out, *_OPTIONS)
    out.unlink()
    seconds, megabytes = map(float, report.split())
    return seconds, megabytes


def main() -> None:
    for name, arguments in (("bare Python", ("-c", "")), ("--help", ("-m", "fsh_connectors.cli", "--help"))):
        print(f"{name:12}{min(_run(*arguments)[0] for _ in range(7)):6.3f} s, the best of 7")
    print(f"\nReplaying {EVENTS:,} and {10 * EVENTS:,} messages, with a forecast after each")
    print(f"{'output':10}{'messages/s':>12}{'time x':>8}{'peak MB':>9}{'memory x':>10}")
    with tempfile.TemporaryDirectory() as folder:
        markets = [_market(events, folder) for events in (EVENTS, 10 * EVENTS)]
        _replay(_market(1_000, folder), Path(folder, "compiled.csv"))
        for suffix in ("parquet", "csv", "jsonl"):
            (short, low), (long, high) = (
                _replay(market, Path(folder, f"out.{suffix}")) for market in markets
            )
            figures = f"{10 * EVENTS / long:12,.0f}{long / short:8.1f}{high:9.0f}{high / low:10.2f}"
            print(f"{suffix:10}{figures}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        from fsh_connectors import cli

        try:
            cli.main()
        finally:
            print(time.process_time(), peak_megabytes())
    else:
        main()
