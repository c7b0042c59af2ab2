"""What a decoder knows of one symbol, and its form as JSON values."""

from collections import deque
from dataclasses import dataclass, field, fields
from typing import Any

from fsh_connectors.feeds.websocket.book import Book
from fsh_connectors.feeds.websocket.updates import Trade, Update
from fsh_stream.units import SECOND

MAX_HELD = 20_000  # changes that wait for a snapshot, or trades that wait for a change
MAX_WAIT = 30 * SECOND  # of a change, for a snapshot that was fetched before it


def as_dict(value: Any) -> dict[str, Any]:
    """`dataclasses.asdict` copies each level, which is slow."""
    return {one.name: getattr(value, one.name) for one in fields(value)}


@dataclass
class SymbolState:
    book: Book | None = None  # None until a snapshot, and after a gap
    channel: str = ""  # that the book follows
    id: int | None = None
    ts: int | None = None  # of the last message given
    depth: int | None = None
    decimals: list[int] | None = None  # of prices and sizes, where a checksum needs them
    undated: bool = False  # the snapshot had no time, and waits for a change to give it one
    snapshot_received: int | None = None
    rest_snapshot: Update | None = None
    held: deque[Update] = field(default_factory=lambda: deque(maxlen=MAX_HELD))
    trades: deque[Trade] = field(default_factory=lambda: deque(maxlen=MAX_HELD))

    def hold(self, change: Update) -> None:
        """Only an unbroken run of changes can be applied to a snapshot."""
        if self.held and change.previous_id != self.held[-1].id:
            self.held.clear()
        self.held.append(change)
        while (self.held[0].ts or 0) < (change.ts or 0) - MAX_WAIT:
            self.held.popleft()

    def dump(self) -> dict[str, Any]:
        return as_dict(self) | {
            "book": self.book and self.book.dump(),
            "rest_snapshot": self.rest_snapshot and as_dict(self.rest_snapshot),
            "held": [as_dict(update) for update in self.held],
            "trades": [list(trade) for trade in self.trades],
        }

    @classmethod
    def load(cls, data: dict[str, Any]) -> "SymbolState":
        state = cls(**{one.name: data[one.name] for one in fields(cls)})
        state.book = data["book"] and Book.load(data["book"])
        state.rest_snapshot = data["rest_snapshot"] and Update(**data["rest_snapshot"])
        state.held = deque((Update(**update) for update in data["held"]), MAX_HELD)
        state.trades = deque((Trade(*trade) for trade in data["trades"]), MAX_HELD)
        return state
