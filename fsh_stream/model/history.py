"""The past, as one row for each instant at which something happened."""

from typing import NamedTuple

import numpy as np

from fsh_stream.typing import Array

# Gauges describe a book's last change, each against its running mean so that no unit matters.
CHANGE_SIZE, PRICE_JUMP, QUEUE_SIZE, SPREAD = range(4)
GAUGES = 4
ROW = np.dtype(
    [
        ("ts", "<i8"),
        ("types", "<u4"),  # bit i: an event of type i
        ("marks", "<u2"),  # what kind of change it was
        ("state", "u1"),  # from this instant on
        ("at_risk", "?"),  # whether the time since the row before counts, and so this row's events
        ("gauges", "<f4", (GAUGES,)),
    ]
)

# Marks. A row without ARRIVAL is a start, a snapshot, a halt or a resumption.
ARRIVAL = 1
ON_BID, ON_ASK = 2, 4
ADDED, CANCELLED, TRADED = 8, 16, 32
MOVED = 64  # a best price changed
MARKS = 128  # combinations of them


class Stretch(NamedTuple):
    """Rows to learn from or to score: the gaps after `rows[first]`.

    Earlier rows are only history. `influence` is the buffer just before `rows[first]`.
    """

    rows: Array
    first: int
    influence: Array


def exposures(rows: Array) -> Array:
    """Nanoseconds at risk in the gap before each row but the first."""
    return np.diff(rows["ts"]) * rows["at_risk"][1:]


def event_counts(rows: Array, types: int) -> Array:
    """[type]: events in the rows after the first that end a gap at risk."""
    bits = rows["types"][1:] * rows["at_risk"][1:]
    return np.array([np.count_nonzero(bits & (1 << index)) for index in range(types)], np.int64)


def transition_counts(rows: Array, types: int, states: int) -> Array:
    """[type, state before, state after], over the rows after the first."""
    pairs = rows["state"][:-1].astype(np.intp) * states + rows["state"][1:]
    bits = np.ascontiguousarray(rows["types"][1:])
    counts = [np.bincount(pairs[bits & (1 << index) != 0], minlength=states**2) for index in range(types)]
    return np.array(counts, np.int64).reshape(types, states, states)
