import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

# In a process of its own, since other tests load kernels too. Each one loaded gives numba a new library.
_COUNTS = """
from numba.core.codegen import CPUCodeLibrary

from fsh_connectors.stream import SymbolStream
from fsh_connectors.warm_up import warm_up
from fsh_stream.config import Config
from fsh_stream.market import simulated_market
from fsh_stream.messages.batch import Messages
from tests.core.stream.test_reconfigure import STREAMS

loaded, finalize = [], CPUCodeLibrary._finalize_final_module
CPUCodeLibrary._finalize_final_module = lambda library: loaded.append(library.name) or finalize(library)
config = Config(window=1_000, refit_every=500)
warm_up(config)
print(len(loaded))
for messages in (simulated_market(3_000), *map(Messages.from_dicts, STREAMS.values())):
    stream = SymbolStream(config, None)
    for part in (messages[:1], messages[1:3], messages[3:]):
        stream.push(part, lambda table: table.columns())
        stream = SymbolStream.from_bytes(stream.to_bytes(), config)
    stream.processor.predict_one()
    stream.summary()
print(len(loaded), *loaded)
"""


@pytest.mark.slow
def test_no_kernel_is_left_to_load_after_the_warm_up():
    paths = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "connectors")])}
    printed = subprocess.check_output([sys.executable, "-c", _COUNTS], env=os.environ | paths, text=True)
    before, after, *names = printed.split()
    assert 0 < int(before) == int(after), names[int(before) :]
