"""Holds BLAS to one thread, for work whose sums must not depend on the number of threads."""

from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import threadpool_limits


def one_blas_thread() -> AbstractContextManager[Any]:
    """The limit is the whole process's, so refits beside ingestion use `algebra` and need none."""
    return threadpool_limits(limits=1, user_api="blas")
