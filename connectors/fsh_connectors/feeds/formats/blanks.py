"""Quotes in which a blank cell means that it has not changed. Such a field is NaN until it is filled in."""

import numpy as np

from fsh_connectors.feeds.reading import Chunk
from fsh_stream.errors import InputError
from fsh_stream.messages import events as ev
from fsh_stream.typing import Array

_LEAST_BLANKS = 3
_SIDES = (ev.QUOTE_FIELDS[:2], ev.QUOTE_FIELDS[2:])


def _filled_forward(values: Array, before: float) -> Array:
    values = np.concatenate([[before], values])
    return values[np.maximum.accumulate(np.arange(len(values)) * ~np.isnan(values))][1:]


class LastQuotes:
    """Each symbol's last values. A side is empty until it has had some."""

    def __init__(self) -> None:
        self._last: dict[tuple[str | None, str], float] = {}

    def fill(self, chunk: Chunk) -> None:
        records = chunk.messages.records
        for price, size in _SIDES:
            for field in (price, size):
                key = (chunk.messages.symbol, field)
                records[field] = _filled_forward(records[field], self._last.get(key, np.nan))
                self._last[key] = records[field][-1]
            empty = np.isnan(records[price]) | ~(records[size] > 0)
            records[price][empty] = records[size][empty] = 0.0


def blanks_are_unchanged(quotes: Array, symbols: Array, name: str) -> bool | None:
    """From rows of the four fields, with NaN for a blank. None if there are too few blanks to tell.

    Mostly one side changes at a time. So where a side empties the other stays as it was, and where a side
    is left out as unchanged the other is new.
    """
    order = np.argsort(symbols, kind="stable")
    quotes, follows = quotes[order], np.diff(symbols[order], prepend=-1) == 0
    sides = quotes.reshape(-1, 2, 2)
    blank = np.isnan(sides).any(axis=2) & (sides[:, :, 1] != 0)
    last = np.column_stack([_filled_forward(field, np.nan) for field in quotes.T]).reshape(sides.shape)
    repeated = (sides == np.roll(last, 1, axis=0)).all(axis=2) & follows[:, None]
    turns_blank = blank & ~np.roll(blank, 1, axis=0) & follows[:, None]
    if turns_blank.sum() < _LEAST_BLANKS:
        return None
    if (repeated[:, ::-1] | blank.all(axis=1, keepdims=True))[turns_blank].mean() >= 0.5:
        return False
    if repeated.any(axis=1).mean() < 0.1 and blank.any(axis=1).mean() >= 0.1:
        return True
    if blank.any(axis=1).mean() < 0.1:
        return False
    raise InputError(
        f"{name}: a blank side may be empty or unchanged; pass --blank empty or --blank unchanged"
    )
