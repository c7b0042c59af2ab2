"""River's ADWIN, watching the rescaled residuals. Under a right model they have mean 1 and variance 1."""

import math
from collections.abc import Iterable
from typing import Any

# Private: the class that river.drift.ADWIN wraps. That package takes over a second to import.
from river._river_rust.drift import AdaptiveWindowing

BLOCK = 25  # residuals to one value, so that the kernel seldom hands back
ADWIN_OPTIONS: dict[str, Any] = {
    "delta": 1e-4,  # the error of a fit is shared by many residuals, so River's 0.002 raises false flags
    "clock": 1,
    "max_buckets": 5,
    "min_window_length": 2,
    "grace_period": 10,
}
_MEMORY = 400  # blocks


class DriftDetector:
    """Its whole state is `values`, which is what a checkpoint keeps."""

    def __init__(self, values: Iterable[float] = ()) -> None:
        self.restart(values)

    def restart(self, values: Iterable[float] = ()) -> None:
        self.values = list(values)
        self._adwin = AdaptiveWindowing(*ADWIN_OPTIONS.values())
        for value in self.values:
            self._adwin.update(value)

    def update(self, residual_sum: float, count: int) -> bool:
        """Take a block of residuals. Says whether their mean has changed."""
        if len(self.values) == _MEMORY:
            self.restart(self.values[_MEMORY // 2 :])
        self.values.append((residual_sum - count) / math.sqrt(count))
        drifted = bool(self._adwin.update(self.values[-1]))
        if drifted:
            self.restart()
        return drifted
