"""When refits start and take effect, and which rows they see. All of it follows from the messages alone."""

from dataclasses import dataclass

import numpy as np

from fsh_stream.config import MAX_WINDOW_EVENTS, Config
from fsh_stream.model.history import exposures
from fsh_stream.stream.state import NEVER
from fsh_stream.typing import Array
from fsh_stream.units import parse_duration

FIRST_FIT = 200
_LAG_SHARE = 8  # of the events between two refits
_LONGEST_USUAL_LAG = 500
_DRIFT_WINDOW_SHARE = 2
_ROWS_AN_EVENT = 4  # trades and snapshots add rows too, and memory must stay bounded


@dataclass
class Schedule:
    """Counts of events, or of nanoseconds at risk. A refit starts at whichever is reached first."""

    start_events: int = FIRST_FIT
    start_exposure: int = NEVER
    effect_events: int = NEVER
    last_start: int = 0
    regular: bool = False  # the doubling is over

    def note_start(self, config: Config, events: int, exposure: int) -> None:
        cadence = config.refit_every
        interval = min(cadence, events) if isinstance(cadence, int) else events - self.last_start
        usual_lag = min(_LONGEST_USUAL_LAG, interval // _LAG_SHARE)
        lag = usual_lag if config.refit_lag is None else config.refit_lag
        self.last_start, self.effect_events = events, events + lag
        if isinstance(cadence, int):
            # One that started off the beat, as after a drift, gets its lag, up to the usual one.
            self.start_events = ((events + min(usual_lag, lag)) // cadence + 1) * cadence
        else:
            step = parse_duration(cadence)
            self.regular |= exposure >= step
            self.start_events, self.start_exposure = NEVER, (exposure // step + 1) * step
        if not self.regular:
            doubled = FIRST_FIT << (events // FIRST_FIT).bit_length()
            self.regular = doubled >= self.start_events
            self.start_events = min(self.start_events, doubled)


def most_rows(config: Config) -> int:
    if isinstance(config.window, int):
        return _ROWS_AN_EVENT * max(config.window, FIRST_FIT)
    return MAX_WINDOW_EVENTS


def window_start(config: Config, rows: Array, events: Array, after_drift: bool) -> int:
    """The row after which the window begins. A window by duration holds at least `FIRST_FIT` events.

    `events` holds the number in each row.
    """
    events_back = np.cumsum(events[:0:-1], dtype=np.int64)

    def rows_holding(events: int) -> int:
        return int(np.searchsorted(events_back, events)) + 1

    if isinstance(config.window, int):
        length = rows_holding(config.window)
    else:
        time_back = np.cumsum(exposures(rows)[::-1])
        length = max(
            int(np.searchsorted(time_back, parse_duration(config.window), "right")), rows_holding(FIRST_FIT)
        )
    if after_drift:
        full = config.window if isinstance(config.window, int) else int(events_back[:length][-1])
        length = min(length, rows_holding(max(FIRST_FIT, int(full / _DRIFT_WINDOW_SHARE))))
    return max(0, len(rows) - 1 - min(length, most_rows(config)))
