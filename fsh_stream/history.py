"""The past, as one row for each instant at which something happened."""

from typing import NamedTuple

import numpy as np

from fsh_stream.events import Array

GAUGES = 8
ROW = np.dtype(
    [
        ("ts", "<i8"),
        ("types", "<u4"),  # bit i: an event of type i
        ("marks", "<u2"),  # what kind of change it was
        ("state", "u1"),  # from this instant on
        ("at_risk", "?"),  # whether the time since the row before counts, and so this row's events
        ("gauges", "<f4", (GAUGES,)),  # sizes and spread, against their running means
    ]
)

# Marks
ARRIVAL = 1  # the row is an arrival, not just a snapshot, a resumption or a start


class Stretch(NamedTuple):
    """Rows to learn from or to score: the gaps after `rows[first]`.

    Earlier rows are only history. `influence` is the buffer just before `rows[first]`.
    """

    rows: Array
    first: int
    influence: Array
