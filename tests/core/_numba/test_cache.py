import os
import subprocess
import sys

import pytest
from numba.core import caching, event, runtime

from fsh_stream._numba.cache import source_digest


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (caching, "_CacheLocator"),
        (caching.CompileResultCacheImpl, "_locator_classes"),
        (caching.FunctionCache, "_impl_class"),
        (caching.FunctionCache, "_index_key"),
        (caching.FunctionCache, "_load_overload"),
        (runtime.rtsys, "initialize"),
        (event, "register"),
    ],
)
def test_numbas_private_parts_are_where_they_were(owner, name):
    assert hasattr(owner, name), f"numba has moved {name}; adapt fsh_stream/_numba"


@pytest.mark.parametrize(
    "statement",
    [
        "from pack.sub.used import x",
        "from pack.sub import other, used",
        "from pack.sub import (\n    other,\n    used as alias,\n)",
        "from pack.sub import other, \\\n    used",
        "import os, pack.sub.used as alias",
        "from . import used",
        "from ..sub.used import x",
        "def later():\n    from pack.sub.used import x",
        "from pack.sub.other import y",  # which imports it, and imports this module back
    ],
)
def test_the_key_follows_every_form_of_import(tmp_path, statement):
    def digest(name, used, unused):
        folder = tmp_path / name / "pack" / "sub"
        folder.mkdir(parents=True)
        other = "import pack.sub.used, pack.sub.kernel" if "import y" in statement else ""
        for module, text in {"kernel": statement, "used": used, "unused": unused, "other": other}.items():
            (folder / f"{module}.py").write_text(text + "\n")
        return source_digest(folder / "kernel.py", folder.parent)

    assert digest("a", "x = 1", "") == digest("b", "x = 1", "z = 1") != digest("c", "x = 2", "")


def test_running_without_the_compiler_is_refused_with_the_reason():
    command = [sys.executable, "-c", "import fsh_stream._numba.decorators"]
    ended = subprocess.run(
        command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True
    )
    assert "cannot run with NUMBA_DISABLE_JIT" in ended.stderr
