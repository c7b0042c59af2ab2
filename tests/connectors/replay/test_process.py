"""What only a process of its own can show: signals, pipes, a terminal and the imports."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import polars as pl
import pytest

from tests.conftest import ROOT
from tests.connectors.replay.markets import quotes, same_bytes, write

LARGE = "--window 400 --refit-every 10000 --bins 2 --every 10s"
HEAVY = {"numba", "numpy", "polars", "pydantic", "rich", "river", "scipy", "kafka", "matplotlib"}


def start(line, *python_flags, **pipes):
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "connectors")))
    command = [sys.executable, *python_flags, "-m", "fsh_connectors.cli", *line.split()]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths, "TERM": "xterm"}, **pipes)


def imported(line):
    process = start(line, "-X", "importtime", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    names = {row.split("|")[-1].strip() for row in process.communicate()[1].splitlines()}
    assert process.returncode == 0
    return names


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
@pytest.mark.slow
def test_a_killed_run_leaves_no_output_and_is_resumed(cli, number, code):
    write("in.jsonl", quotes(count=10_000))
    kept = f"{LARGE} --checkpoint run.fsh --out f.parquet --json"
    with start(f"replay - {kept}", stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdin.write(Path("in.jsonl").read_bytes())  # it stays open, so the run cannot end
        process.stdin.flush()
        while not os.path.exists("run.fsh") and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait(60) == code
    assert not os.path.exists("f.parquet")
    resumed = cli(f"replay in.jsonl {kept}")
    assert "Resuming" in resumed.err
    assert resumed.summary == cli(f"replay in.jsonl {LARGE} --out right.parquet --json").summary
    assert same_bytes("f.parquet", "right.parquet")
    assert sorted(os.listdir()) == ["f.parquet", "in.jsonl", "right.parquet", "run.fsh", "run.fsh.rows"]


@pytest.mark.slow
def test_a_reader_that_leaves_ends_the_run_quietly(cli):
    write("in.jsonl", quotes())
    with start(
        "replay in.jsonl --every 10ms --out -", stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stdout.readline().startswith(b'{"symbol":"A"')
        process.stdout.close()
        complaints = [line for line in process.stderr if b"Compiling" not in line]
        assert (complaints, process.wait()) == ([], 141)


@pytest.mark.slow
def test_a_terminal_shows_progress(cli):
    write("in.jsonl", quotes())
    screen, terminal = os.openpty()
    with start("replay in.jsonl --json --out f.csv", stdout=subprocess.PIPE, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        while b"100%" not in shown:
            shown += os.read(screen, 4096) or pytest.fail(shown.decode())
        assert process.communicate()[0].startswith(b'{"messages": 900')
    os.close(screen)
    assert b"Replaying" in shown
    assert len(pl.read_csv("f.csv")) > 0


def test_help_imports_nothing_heavy():
    assert not imported("--help") & HEAVY


def test_each_command_has_help(cli):
    listed = re.findall(r"^  ([a-z]+)  ", cli("--help").out, re.MULTILINE)
    assert listed[:2] == ["demo", "replay"]
    for command in listed:
        ended = cli(f"{command} --help")
        assert (ended.code, ended.out.split()[:3]) == (0, ["Usage:", "fsh-stream", command])


@pytest.mark.slow
def test_a_replay_imports_only_what_it_uses(cli):
    write("in.jsonl", quotes())
    unused = {"kafka", "matplotlib", "pandas", "rich", "river.drift", "scipy.stats", "scipy.optimize"}
    assert not imported("replay in.jsonl --out f.parquet") & unused
