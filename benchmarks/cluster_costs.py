"""What a message costs a worker: the figures that docs/cluster.md sizes a cluster from."""

import tempfile
import time
from pathlib import Path

import polars as pl

from benchmarks.common import DATA, run_command
from fsh_connectors import cluster

QUOTES = DATA / "quotes"
BOOKS = {
    "19 small caps": "small_caps/*",
    "IBM, 5 days": "IBM_*",
    "AAPL": "AAPL_*",
    "BAC, 1 day": "BAC_20131007*",
}


def cpu_seconds(function, *arguments) -> float:
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


with tempfile.TemporaryDirectory() as folder:
    forecasts, rows, one = Path(folder, "forecasts.parquet"), Path(folder, "rows.csv"), {"window": [20_000]}
    cluster.sweep(QUOTES / "CGAU_20240703.parquet", one, rows)  # loads the kernels
    print("book            messages  replay us  sweep us  output MB")
    for name, pattern in BOOKS.items():
        files = sorted(QUOTES.glob(pattern))
        messages = sum(pl.scan_parquet(file).select(pl.len()).collect().item() for file in files)
        replay, sweep = (
            cpu_seconds(cluster.replay, files, forecasts),
            cpu_seconds(cluster.sweep, files, one, rows),
        )
        print(
            f"{name:14} {messages:9,} {replay / messages * 1e6:10.0f} {sweep / messages * 1e6:9.0f} "
            f"{forecasts.stat().st_size / 1e6:10.1f}",
            flush=True,
        )
    days = sorted(QUOTES.glob("IBM_*"))
    few, many = (run_command("sweep", *days[:n], "--vary", "window=20000", "--out", rows)[2] for n in (1, 5))
    print(f"a sweep of IBM peaks at {few:.0f} MB on one day, and {many:.0f} MB on five")
