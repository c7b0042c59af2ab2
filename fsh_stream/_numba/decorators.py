"""The decorators that turn functions into numba kernels."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from fsh_stream._numba.cache import KernelCache
from fsh_stream._numba.inner import InnerFunction

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError(
        "fsh-stream cannot run with NUMBA_DISABLE_JIT set: its kernels use vector instructions that have no "
        "Python form. Unset it. To debug a kernel, use print() in it, or NUMBA_BOUNDSCHECK=1 with a new "
        "NUMBA_CACHE_DIR."
    )

_log = logging.getLogger("fsh_stream")
_NOTICE_SECONDS = 10


def _is_kernel(compiling: Any) -> bool:
    return isinstance(getattr(compiling.data["dispatcher"], "_cache", None), KernelCache)


class _CompileNotice(event.Listener):
    """Told once for kernels that are compiled one after another, and again after a pause."""

    quiet_until = -math.inf

    def on_start(self, started: Any) -> None:
        if _is_kernel(started):
            if time.monotonic() > self.quiet_until:
                _log.warning("Compiling the numerical kernels. This happens once; later runs load them.")
            self.quiet_until = math.inf

    def on_end(self, ended: Any) -> None:
        if _is_kernel(ended):
            self.quiet_until = time.monotonic() + _NOTICE_SECONDS


event.register("numba:compile", _CompileNotice())


_njit: Any = numba.njit  # its stubs lack some options
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = _njit(**_OPTIONS, **options)(function)
    dispatcher._cache = KernelCache(function, options)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and its code is cached."""
    return _cached(function, nogil=True)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It cannot allocate, so it counts no references."""
    return InnerFunction(function, _OPTIONS | {"nopython": True, "no_cpython_wrapper": True, "_nrt": False})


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
