"""The whole replay of the AAPL day, beside the time that tick takes for that day's refits alone."""

import statistics
import subprocess
import tempfile
import venv
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, lobster_day, run_command, run_python
from fsh_connectors.feeds import read_messages
from fsh_stream import evaluate

RUNS = 5
_ENVIRONMENT = ROOT / "build" / "tick"


def _tick_python() -> Path:
    python, ready = _ENVIRONMENT / "bin" / "python", _ENVIRONMENT / "ready"
    if not ready.exists():
        venv.create(_ENVIRONMENT, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "tick", "numpydoc", "six"], check=True)
        ready.touch()
    return python


def _spread(values: list[float]) -> str:
    return f"{statistics.median(values):6.2f} s  ({min(values):.2f} to {max(values):.2f})"


def main() -> None:
    day, python = lobster_day("AAPL"), _tick_python()
    seen = evaluate(read_messages(day))
    with tempfile.TemporaryDirectory() as folder:
        events, out = Path(folder, "events.npy"), Path(folder, "forecasts.parquet")
        np.save(events, np.rec.fromarrays([seen.ts, seen.event_types], names="ts,type"))
        tiny = Path(folder, "tiny.csv")
        tiny.write_text("time\n" + "\n".join(str(n**1.1) for n in range(300)) + "\n")
        run_command("replay", day, "--out", out, "--json")  # fills the cache of compiled code
        theirs, ours, floor = [], [], []
        for _ in range(RUNS):
            theirs.append(float(run_python(ROOT / "benchmarks" / "tick_refits.py", events, python=python)[1]))
            ours.append(run_command("replay", day, "--out", out, "--json"))
            floor.append(run_command("replay", tiny, "--out", out, "--json")[0])
    wall, cpu, megabytes = map(list, zip(*ours, strict=True))
    print(f"Medians of {RUNS} alternating runs")
    print(f"tick, refits alone          {_spread(theirs)}")
    print(f"replay to Parquet           {_spread(wall)}  {max(megabytes):.0f} MB")
    print(f"  its CPU time              {_spread(cpu)}")
    print(f"  start-up (300 events)     {_spread(floor)}")
    print(f"replay / tick               {statistics.median(wall) / statistics.median(theirs):6.2f}")


if __name__ == "__main__":
    main()
