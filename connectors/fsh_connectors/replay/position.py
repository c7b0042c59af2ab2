"""How far a run has read its input, with checksums, so that a resumed run can skip those messages."""

import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fsh_stream.errors import CheckpointError, shown
from fsh_stream.messages import events as ev
from fsh_stream.messages.batch import Messages, recode

if TYPE_CHECKING:
    from fsh_connectors.feeds import Chunk


class SymbolPosition(NamedTuple):
    """The messages of one symbol that were read: the first one's time, their number and their checksum."""

    first_ts: int
    messages: int
    crc: int


def first_ts(chunk: "Chunk") -> int:
    return int(chunk.messages.records["ts"][0])


def messages_of(symbol: str | None) -> str:
    return "messages" if symbol is None else f"messages of {shown(symbol)}"


def _checksum(messages: Messages, crc: int) -> int:
    """Depends on the messages alone: not on the file's name or format, nor on where chunks end."""
    records = messages.records.copy()
    for field, labels in (("type", messages.types), ("state", messages.states)):
        records[field] = recode(records[field], [zlib.crc32(repr(label).encode()) >> 17 for label in labels])
    # A reader ends the last packet where the file ends, and a longer file may go on with it.
    records["flags"] &= 0xFF ^ ev.MORE_FOLLOWS
    # Without the marks and covariates that are not in use, as in the checkpoints from before there were any.
    width = ev.RECORD.fields["inputs"][1] + records["inputs"].itemsize * len(messages.inputs or ())  # type: ignore[index]
    return zlib.crc32(records.view(np.uint8).reshape(-1, records.itemsize)[:, :width].tobytes(), crc)


class InputPosition:
    def __init__(self, expected: Mapping[str | None, SymbolPosition]) -> None:
        """`expected` is what an earlier run read of this same input."""
        self.read: dict[str | None, SymbolPosition] = {}
        self._expected = dict(expected)

    @property
    def caught_up(self) -> bool:
        return not self._expected

    def _count(self, symbol: str | None) -> int:
        return self.read[symbol].messages if symbol in self.read else 0

    def advance(self, messages: Messages) -> None:
        start, count, crc = self.read.get(messages.symbol) or (int(messages.records["ts"][0]), 0, 0)
        self.read[messages.symbol] = SymbolPosition(start, count + len(messages), _checksum(messages, crc))

    def skip_known(self, chunk: "Chunk") -> int:
        """Check and move past the leading rows that the earlier run read. Returns their number."""
        symbol = chunk.messages.symbol
        if symbol not in self._expected:
            return 0
        expected = self._expected[symbol]
        known = min(len(chunk.messages), expected.messages - self._count(symbol))
        self.advance(chunk.messages[:known])
        read = self.read[symbol]
        if read == expected:
            del self._expected[symbol]
        elif read.first_ts != expected.first_ts or read.messages == expected.messages:
            raise CheckpointError(
                f"it was made from a different input: the {expected.messages:,} {messages_of(symbol)} "
                f"that it has read are not those up to {chunk.place(known - 1)}"
            )
        return known

    def check_caught_up(self) -> None:
        for symbol, expected in self._expected.items():
            raise CheckpointError(
                f"it was made from a different input: it has read {expected.messages:,} "
                f"{messages_of(symbol)}, and this input has {self._count(symbol):,}"
            )
