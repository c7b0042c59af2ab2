"""Through a real scheduler and worker processes."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fsh_connectors import extras
from tests.connectors.replay.markets import SMALL, same_bytes

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("command", ["replay", "evaluate", "sweep --vary prior=pooled,independent"])
def test_a_cluster_gives_the_results_of_one_machine(cli, days, client, command):
    local = cli(f"{command} {days} {SMALL} --json --out local.parquet")
    remote = cli(f"{command} {days} {SMALL} --json --out dask.parquet --dask {client.scheduler.address}")
    assert remote.summary and remote.out == local.out
    assert same_bytes("local.parquet", "dask.parquet")


def hang_in_the_first_task(mark):
    """On a worker. The task has learned its messages by then, and its results are not yet whole."""
    from fsh_connectors.cluster import runs

    conclude = runs.conclude

    def hanging(recorder):
        try:
            os.symlink(str(os.getpid()), mark)
        except OSError:
            return conclude(recorder)
        time.sleep(600)

    runs.conclude = hanging


def test_a_killed_worker_changes_nothing(cli, days, client):
    import cloudpickle

    from fsh_connectors import cluster

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    local, mark = cli(f"evaluate {days} {SMALL} --json --out local.csv").summary, Path("hanging").absolute()
    client.run(hang_in_the_first_task, mark)
    with ThreadPoolExecutor(1) as pool:
        options = {"window": 400, "refit_every": 300, "bins": 2}
        running = pool.submit(cluster.evaluate, days, "dask.csv", client=client, **options)
        while not (mark.is_symlink() or running.done()):
            time.sleep(0.05)
        os.kill(int(os.readlink(mark)), signal.SIGKILL)
        assert running.result(timeout=600) == local
    assert same_bytes("local.csv", "dask.csv")


def test_a_bad_file_is_named_after_the_result(cli, days, client):
    Path("days/cut.parquet").write_bytes(b"PAR1 and no more")
    ended = cli(f"replay {days} {SMALL} --dask {client.scheduler.address}")
    assert ended.code == 2 and "cut.parquet" in ended.err and "log-likelihood" in ended.out


def test_a_missing_extra_and_a_checkpoint_are_told(cli, days, client, monkeypatch):
    line = f"replay {days} --dask {client.scheduler.address}"
    assert "leave it out with --dask" in cli(f"{line} --checkpoint run.fsh").error
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    assert "[dask]" in cli(line).error
