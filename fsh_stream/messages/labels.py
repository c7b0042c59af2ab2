"""The types and states that a stream has met, in the order that gives them their codes."""

from collections.abc import Iterable, Sequence

import numpy as np

from fsh_stream.messages import events as ev
from fsh_stream.typing import Array, Label


class Labels:
    def __init__(self, names: Iterable[Label] = ()) -> None:
        self.names = list(names)
        self.codes: dict[Label | None, int] = {None: ev.ABSENT}
        self.codes.update((name, code) for code, name in enumerate(self.names))

    def add(self, name: Label) -> None:
        if name not in self.codes:
            self.codes[name] = len(self.names)
            self.names.append(name)

    def newcomers(self, batch_codes: Array, batch_names: Sequence[Label]) -> list[int]:
        """The batch's codes of the labels not met before, in the order of their first rows."""
        if all(name in self.codes for name in batch_names):
            return []
        used, first_rows = np.unique(batch_codes, return_index=True)
        in_order = used[np.argsort(first_rows)].tolist()
        return [code for code in in_order if code != ev.ABSENT and batch_names[code] not in self.codes]

    def adopt(self, batch_codes: Array, batch_names: Sequence[Label]) -> Array:
        """The stream's codes for a batch's, with new labels added."""
        for code in self.newcomers(batch_codes, batch_names):
            self.add(batch_names[code])
        return np.array([self.codes.get(name, ev.ABSENT) for name in (*batch_names, None)], np.int16)[
            batch_codes
        ]


def display_order(states: Sequence[Label]) -> list[Label]:
    """Sorted, numbers first. Small whole numbers get their gaps filled, so that each is its own position."""
    if states and all(isinstance(state, int) and 0 <= state < ev.MAX_STATES for state in states):
        return list(range(int(max(states)) + 1))
    return sorted(states, key=lambda state: (isinstance(state, str), state))
