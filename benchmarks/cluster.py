"""Two one-core Dask workers against one, the client's memory at ten times the data, and the CPU costs."""

import argparse
import os
import tempfile
import time
from pathlib import Path

from benchmarks.common import DATA, run_command

QUOTES = DATA / "quotes"
SWEEP = ("--vary", "window=20000")


def loopback_cluster(workers: int):
    """Each worker is a process with one thread. Without `host`, Dask would probe the network for its own."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,
    )


def pin(core: int) -> None:
    """All threads, or a worker's refits would take the other core."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def cpu_seconds(client) -> float:
    return sum(client.run(time.process_time).values())


def copies(files: list[Path], count: int, folder: Path) -> Path:
    """Each file again under `count` other symbols."""
    import polars as pl

    folder.mkdir()
    for file in files:
        for number in range(count):
            renamed = pl.read_parquet(file).with_columns(pl.col("symbol") + f".{number}")
            renamed.write_parquet(folder / f"{number}_{file.name}")
    return folder


def main() -> None:
    import polars as pl
    from distributed import Client

    parser = argparse.ArgumentParser(prog="python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("--all", action="store_true", help="with BAC and the small caps; 3 times as long")
    everything = parser.parse_args().all
    files = sorted(QUOTES.rglob("*.parquet"))
    if not everything:
        files = [file for file in files if file.parent == QUOTES and "BAC" not in file.name]
    messages = sum(pl.scan_parquet(file).select(pl.len()).collect().item() for file in files)
    cores = sorted(os.sched_getaffinity(0))[:2]
    with tempfile.TemporaryDirectory() as name, loopback_cluster(2) as cluster, Client(cluster) as client:
        folder, dask = Path(name), ("--dask", cluster.scheduler_address)
        workers = list(client.nthreads())
        for worker, core in zip(workers, cores, strict=True):
            client.run(pin, core, workers=[worker])
        run_command(
            "sweep", *sorted(QUOTES.glob("small_caps/[RST]*")), *SWEEP, "--out", folder / "w.csv", *dask
        )

        print("data  client's peak MB in replay --out")
        for count in (1, 10):
            inputs = copies([QUOTES / "IBM_20131007.parquet"], count, folder / f"{count}x")
            print(f"{count:3}x  {run_command('replay', inputs, '--out', folder / 'f.parquet', *dask)[2]:.0f}")

        print(f"\nsweep {' '.join(SWEEP)} on {len(files)} files, {messages:,} messages")
        walls = {}
        for count in (2, 1):
            if count == 1:
                cluster.scale(1)
                while len(client.nthreads()) > 1:
                    time.sleep(0.1)
            before = cpu_seconds(client)
            walls[count] = run_command("sweep", *files, *SWEEP, "--out", folder / f"{count}.csv", *dask)[0]
            assert len(client.nthreads()) == count
            print(f"{count} workers: {walls[count]:.1f} s; their CPU {cpu_seconds(client) - before:.1f} s")
        assert (folder / "1.csv").read_bytes() == (folder / "2.csv").read_bytes()
        print(f"two workers are {walls[1] / walls[2]:.2f} times as fast as one")


if __name__ == "__main__":
    main()
