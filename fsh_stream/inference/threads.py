"""Holds BLAS to one thread during a fit.

Its threads would fight ingestion for the cores, and their number changes the order of sums, and so the result.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _Hold:
    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.blas = ThreadpoolController().select(user_api="blas")
        self.limit: Any = None


_holds: dict[int, _Hold] = {}  # by process, since a fork can copy a lock that is held


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last of several threads to leave puts it back."""
    hold = _holds.get(os.getpid()) or _holds.setdefault(os.getpid(), _Hold())
    with hold.lock:
        if not hold.holders:
            hold.limit = hold.blas.limit(limits=1)
        hold.holders += 1
    try:
        yield
    finally:
        with hold.lock:
            hold.holders -= 1
            if not hold.holders:
                hold.limit.restore_original_limits()
