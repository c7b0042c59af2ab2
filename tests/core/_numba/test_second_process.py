import os
import time
from pathlib import Path

import numba
import pytest

from fsh_stream._numba.second_process import compiling_ahead

pytestmark = pytest.mark.slow


def sign_and_wait():
    Path(os.environ["SIGNED"]).write_text(str(os.getpid()))
    time.sleep(600)


def test_it_runs_once_the_block_compiles_and_ends_with_the_block(tmp_path, monkeypatch):
    signed = tmp_path / "signed"
    monkeypatch.setenv("SIGNED", str(signed))
    with compiling_ahead(sign_and_wait):
        numba.njit(lambda: 0)()
        deadline = time.monotonic() + 120
        while not (signed.exists() and signed.read_text()) and time.monotonic() < deadline:
            time.sleep(0.05)
    with pytest.raises(ProcessLookupError):
        os.kill(int(signed.read_text()), 0)


@pytest.mark.parametrize(("executable", "compiles"), [("python", False), ("uwsgi", True), (None, True)])
def test_nothing_starts_with_a_full_cache_or_without_a_python(monkeypatch, executable, compiles):
    started = []
    monkeypatch.setattr("subprocess.Popen", lambda command, **_: started.append(command))
    monkeypatch.setattr("sys.executable", executable)
    with compiling_ahead(sign_and_wait):
        if compiles:
            numba.njit(lambda: 0)()
    assert not started
