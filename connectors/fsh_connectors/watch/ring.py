"""A table that keeps only its newest rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fsh_stream.typing import Array


class Ring:
    """Rows of a time and named numbers. None, and a column that a row lacks, are NaN.

    >>> ring = Ring(2)
    >>> for ts in (1, 2, 3):
    ...     ring.append(ts, {"late": 0.5} if ts == 3 else {})
    >>> ring.since(0)
    {'ts': array([2, 3]), 'late': array([nan, 0.5])}
    """

    def __init__(self, capacity: int) -> None:
        self.written = 0
        self._ts = np.full(capacity, 0, np.int64)
        self._columns: dict[str, Array] = {}

    def append(self, ts: int, values: Mapping[str, float | None]) -> None:
        self._write(self.written % len(self._ts), ts, values)
        self.written += 1

    def extend(self, ts: Array, **columns: Array) -> None:
        kept = slice(-len(self._ts), None)
        rows = (self.written + np.arange(len(ts))[kept]) % len(self._ts)
        self._write(rows, ts[kept], {name: column[kept] for name, column in columns.items()})
        self.written += len(ts)

    def _write(self, rows: Any, ts: Any, values: Mapping[str, Any]) -> None:
        self._ts[rows] = ts
        for name in values.keys() - self._columns.keys():
            self._columns[name] = np.full(len(self._ts), np.nan)
        for name, column in self._columns.items():
            column[rows] = values.get(name)

    def _rows(self) -> Array:
        return np.arange(max(0, self.written - len(self._ts)), self.written) % len(self._ts)

    def times(self) -> Array:
        return self._ts[self._rows()]

    def since(self, ts: int) -> dict[str, Array]:
        """A copy of the rows after `ts` and of the one in force then, oldest first."""
        rows = self._rows()[max(0, np.searchsorted(self.times(), ts, "right") - 1) :]
        return {name: column[rows] for name, column in {"ts": self._ts, **self._columns}.items()}
