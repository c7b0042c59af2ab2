"""Writes the fixture of a new checkpoint format: python tests/connectors/replay/write_fixture.py FOLDER

The fixture of a released version is never written again.
"""

import os
import random
import sys
from itertools import accumulate
from pathlib import Path

from fsh_connectors.cli.app import run
from fsh_connectors.replay.router import SymbolRouter

OPTIONS = """\
window = 50
refit_every = 100
every = "1m"
allow_late = "1s"
checkpoint = "run.fsh"

[basis]
shapes = [[1, 3, 0]]
support = 5
"""


def main(folder):
    Path(folder).mkdir()
    os.chdir(folder)
    draw = random.Random(0)
    times = accumulate(0.01 + draw.expovariate(1) for _ in range(400))
    rows = ["time,type,state\n", *(f"{t:.2f},{draw.choice('ab')},{draw.choice('xy')}\n" for t in times)]
    Path("options.toml").write_text(OPTIONS)
    Path("events.csv").write_text("".join(rows[:261]))
    # Stop as a killed run would: after a save, with a message still held.
    SymbolRouter.flush = lambda *_: sys.exit()
    run(["replay", "events.csv", "--config", "options.toml", "--out", "f.csv"])
    Path("events.csv").write_text("".join(rows))


if __name__ == "__main__":
    main(sys.argv[1])
