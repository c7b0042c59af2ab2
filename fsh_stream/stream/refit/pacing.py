"""Gives a refit its time in short waits between single messages, so that no call has to wait long for it.

The waits change when a call returns, and never what it computes.
"""

import time

_WAIT = 0.001  # seconds
_SPARE_WAITS = 150  # for a refit that takes longer than usual


class Pacer:
    def __init__(self) -> None:
        self._owed = self._wall = self._busy = 0.0

    def give_way(self, events_left: int, usual_seconds: float) -> None:
        """Wait in each of the last events before the refit is due.

        Before those, make the caller sleep half of the time, or it would keep the GIL from the refit.
        """
        wall, busy = time.perf_counter(), time.thread_time()
        worked = busy - self._busy
        self._owed = min(max(self._owed + worked - (wall - self._wall - worked), 0.0), _WAIT)
        self._wall, self._busy = wall, busy
        if events_left <= _SPARE_WAITS + usual_seconds / _WAIT or self._owed == _WAIT:
            time.sleep(_WAIT)
