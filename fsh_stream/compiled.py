"""The decorators for numba kernels, and where their machine code is cached."""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event, runtime

_PACKAGE = Path(__file__).parent
_OWN_IMPORT = re.compile(r"^from fsh_stream((?:\.\w+)*) import (\w+)?", re.MULTILINE)
_log = logging.getLogger("fsh_stream")


@cache
def _sources(path: Path) -> frozenset[bytes]:
    """The text of a module and of all that it imports from this package."""
    text = path.read_bytes()
    found = {text}
    for dotted, name in _OWN_IMPORT.findall(text.decode()):
        module = _PACKAGE.joinpath(*dotted.split("."))
        imported = (module / name if module.is_dir() else module).with_suffix(".py")
        if imported.is_file():
            found |= _sources(imported)
    return frozenset(found)


@cache
def _cache_root() -> Path:
    """The first folder that can be written. Never the install's own, which may be read-only."""
    homes = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME"),
        os.path.expanduser("~/.cache"),
    )
    user = os.getuid() if hasattr(os, "getuid") else 0
    shared = Path(tempfile.gettempdir(), f"fsh-stream-{user}")
    for folder in [*(Path(home, "fsh-stream") for home in homes if home), shared]:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # Cached code is run, so in the shared place it must be our own.
        if folder != shared or folder.lstat().st_uid == user:
            return folder
    return Path(tempfile.mkdtemp(prefix="fsh-stream-"))


@cache
def _cache_folder(source: str) -> str:
    # numba watches only a kernel's own file, and would keep stale code when a callee's file changes.
    digest = hashlib.sha256(b"".join(sorted(_sources(Path(source))))).hexdigest()
    return str(_cache_root() / "kernels" / digest[:16])


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("fsh_stream"):
            self.given = True
            _log.warning("Compiling the numerical kernels. This happens once; later runs load them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


_njit: Any = numba.njit  # its stubs lack some options


class _QuickCache(caching.FunctionCache):
    """Loads machine code without first importing all of numba's compiler, which costs a third of a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            runtime.rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            return super().load_overload(sig, target_context)


def _cached(function: Callable[..., Any], nogil: bool, **options: bool) -> Any:
    dispatcher = _njit(nogil=nogil, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # numba's cache ignores the options, and one function may be compiled both ways.
    folder = os.path.join(_cache_folder(function.__code__.co_filename), "nogil" if nogil else "gil")
    before = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
    try:
        dispatcher._cache = _QuickCache(function)
    finally:
        numba.config.CACHE_DIR = before  # type: ignore[attr-defined]
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and its code is cached."""
    return _cached(function, nogil=True)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It cannot allocate, so it counts no references."""
    return _njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)(function)


class HotKernel:
    """A kernel that cannot allocate, and that `call` reaches without numba's costly look at the types.

    So every call must pass the types that the first one did.
    """

    releases_gil = True

    def __init__(self, function: Callable[..., Any]) -> None:
        self.dispatcher = _cached(function, nogil=self.releases_gil, _nrt=False)
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self.dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self.call(*arguments)


class BriefKernel(HotKernel):
    """It keeps the GIL. Its few microseconds are less than it takes to get that back from another thread."""

    releases_gil = False
