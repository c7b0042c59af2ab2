"""Whole commands beside each other, each in a process of its own."""

import os
import statistics
import tempfile
from pathlib import Path
from unittest import mock

import polars as pl

from benchmarks.common import DATA, lobster_day, run_command

RUNS = 5


def _medians(commands: dict[str, tuple[object, ...]]) -> dict[str, tuple[float, float]]:
    """The wall time and the CPU time of each, over alternating runs."""
    runs = [[run_command(*command)[:2] for command in commands.values()] for _ in range(RUNS)]
    medians = [tuple(map(statistics.median, zip(*own, strict=True))) for own in zip(*runs, strict=True)]
    return dict(zip(commands, medians, strict=True))


def main() -> None:
    aapl, bac = lobster_day("AAPL"), next((DATA / "quotes").rglob("BAC_20131007.parquet"))
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        print(f"demo, on an empty cache {run_command('demo')[0]:6.1f} s")
        print(f"demo, again             {run_command('demo')[0]:6.1f} s")
        print(f"compile, after it       {run_command('compile')[0]:6.1f} s")
        out = ("--out", Path(folder, "forecasts.parquet"))
        times = _medians(
            {
                "start-up": ("demo", "--events", 100),
                "replay AAPL": ("replay", aapl, *out),
                "replay AAPL, moves": ("replay", aapl, *out, "--scheme", "moves"),
                "replay BAC": ("replay", bac, *out),
                "evaluate BAC": ("evaluate", bac),
            }
        )
    print(f"\nMedians of {RUNS} alternating runs{'wall':>8}{'CPU':>7}")
    for name, (wall, cpu) in times.items():
        print(f"{name:29}{wall:8.2f}{cpu:7.2f}")

    def ratio(name: str, top: str, bottom: str, less: tuple[float, float] = (0, 0), scale: float = 1) -> None:
        wall, cpu = (scale * (times[top][k] - less[k]) / (times[bottom][k] - less[k]) for k in range(2))
        print(f"{name:29}{wall:8.2f}{cpu:7.2f}")

    messages = len(aapl.read_bytes().splitlines()) / len(pl.read_parquet(bac))
    ratio("a message of BAC / of AAPL", "replay BAC", "replay AAPL", times["start-up"], messages)
    ratio("evaluate / replay", "evaluate BAC", "replay BAC")
    ratio("moves / sides", "replay AAPL, moves", "replay AAPL")


if __name__ == "__main__":
    main()
