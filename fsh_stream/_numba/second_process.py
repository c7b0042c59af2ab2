"""numba compiles on one core. A second process can meanwhile fill the cache with kernels that come later."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core import event

_PROGRAM = """
import gc, os, {module}
gc.set_threshold(100_000)
if hasattr(os, "nice"):
    os.nice(10)
{module}.{name}{arguments}
"""


class _Starter(event.Listener):
    def __init__(self, program: str) -> None:
        # In a program that embeds Python, the executable is that program.
        self.waiting = [program] if os.path.basename(sys.executable or "").startswith("python") else []
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, started: Any) -> None:
        if self.waiting:
            command = [sys.executable, "-P", "-c", self.waiting.pop()]
            nowhere, paths = subprocess.DEVNULL, {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            with suppress(OSError):
                self.process = subprocess.Popen(
                    command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=os.environ | paths
                )

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def compiling_ahead(function: Callable[..., object], *arguments: int) -> Iterator[None]:
    """If the block has to compile, another process runs `function` until the block ends.

    Nothing depends on it: whatever it has not put in the cache is compiled here when needed.
    """
    starter = _Starter(
        _PROGRAM.format(module=function.__module__, name=function.__name__, arguments=arguments)
    )
    try:
        with event.install_listener("numba:compile", starter):
            yield
    finally:
        if starter.process is not None:
            starter.process.kill()
            starter.process.wait()
