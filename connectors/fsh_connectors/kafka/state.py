"""What the state topic holds for one input partition. Each blob is in the storage envelope.

    options            what the state was made under; written once
    position           the next input offset, the id of the commit that wrote it, and the count of blobs
    journal/N          the messages that the Nth commit accepted, of all symbols
    snapshot/SYMBOL    a symbol's stream as it was after some journal entry
    waiting/SYMBOL     input records that the timestamp guard still holds

A commit writes the position and one journal entry. A snapshot comes only now and then, and frees the
entries before it. So a restore needs nothing from the input topic.
"""

import json
from base64 import b64decode, b64encode
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fsh_connectors.kafka.blobs import Blobs, Change, join
from fsh_connectors.kafka.records import Incoming, Symbol
from fsh_connectors.stream import SymbolStream
from fsh_stream.config import Config
from fsh_stream.errors import CheckpointError
from fsh_stream.messages import events as ev
from fsh_stream.messages.batch import Messages
from fsh_stream.model.posterior import Posterior
from fsh_stream.storage import envelope
from fsh_stream.typing import Array
from fsh_stream.units import format_duration

_KIND, _VERSION = "service state", 1
# A symbol is due a snapshot when the journal holds this many of its messages, or one this many entries old.
SNAPSHOT_MESSAGES = 20_000
SNAPSHOT_ENTRIES = 20_000
# After a refit fewer will do: repeating a refit is what makes a restore slow.
SNAPSHOT_MESSAGES_AFTER_REFIT = 500
# Clearing up is spread over commits, so that none is slow.
_SNAPSHOTS_PER_COMMIT = 4
_DELETIONS_PER_COMMIT = 100


class StateOptions(NamedTuple):
    config: Config
    allow_late_ns: int
    group: str
    input_topic: str
    start: Posterior | None = None  # warms new symbols; not stored, so it may change between runs

    def stream(self, symbol: Symbol) -> SymbolStream:
        return SymbolStream(self.config, symbol, self.allow_late_ns, start=self.start)

    def written(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("allow_late_ns", "group", "input_topic")}
        return plain | {"config": self.config.model_dump(mode="json", exclude_none=True)}

    def differences(self, other: "StateOptions") -> list[str]:
        pairs = {
            "allow_late": (format_duration(self.allow_late_ns), format_duration(other.allow_late_ns)),
            "group": (self.group, other.group),
            "input_topic": (self.input_topic, other.input_topic),
        }
        found = [
            f"{name} is {ours}, not {theirs}" for name, (ours, theirs) in pairs.items() if ours != theirs
        ]
        return self.config.differences(other.config) + found


@dataclass
class Position:
    offset: int
    commit_id: str
    # Forecasts of each symbol that are committed already, though they come after this state.
    sent_ahead: list[tuple[Symbol, int]] = field(default_factory=list)


@dataclass
class _Unsaved:
    """The part of the journal that a symbol's snapshot lacks."""

    first_entry: int
    messages: int = 0


def _name(kind: str, symbol: Symbol) -> str:
    return f"{kind}/{json.dumps(symbol)}"


def _to_text(data: bytes | None) -> str | None:
    return None if data is None else b64encode(data).decode()


def _from_text(text: str | None) -> bytes | None:
    return None if text is None else b64decode(text)


class PartitionState:
    """The streams of one partition, and the records that keep the state topic in step with them."""

    def __init__(self, options: StateOptions, chunk_bytes: int) -> None:
        self.options = options
        self.streams: dict[Symbol, SymbolStream] = {}
        self.position: Position | None = None
        self._blobs = Blobs(chunk_bytes)
        self._entries: deque[int] = deque()
        self._next_entry = 0
        self._accepted: list[Messages] = []
        self._unsaved: dict[Symbol, _Unsaved] = {}  # oldest first
        self._saved_versions: dict[Symbol, int] = {}
        self._due: dict[Symbol, None] = {}
        self._forced: set[Symbol] = set()

    def note_accepted(self, messages: Messages) -> None:
        self._accepted.append(messages)
        symbol, unsaved = messages.symbol, self._count(messages, self._next_entry)
        if self.options.start is not None and symbol not in self._saved_versions:
            self._forced.add(symbol)  # the journal cannot tell what it started from
        refitted = self.streams[symbol].processor.model_version != self._saved_versions.get(symbol, 0)
        if unsaved >= (SNAPSHOT_MESSAGES_AFTER_REFIT if refitted else SNAPSHOT_MESSAGES):
            self._due[symbol] = None

    def _count(self, messages: Messages, entry: int) -> int:
        unsaved = self._unsaved.setdefault(messages.symbol, _Unsaved(entry))
        unsaved.messages += len(messages)
        return unsaved.messages

    def note_flushed(self, symbol: Symbol) -> None:
        """The journal cannot tell of a flush, so the next commit takes a snapshot."""
        self._forced.add(symbol)

    def save_waiting(self, symbol: Symbol, records: Iterable[Incoming]) -> None:
        rows = [[r.offset, r.timestamp, _to_text(r.key), _to_text(r.value)] for r in records]
        if rows:
            self._put(_name("waiting", symbol), {"symbol": symbol, "records": rows})
        else:
            self._blobs.delete(_name("waiting", symbol))

    def save_streams(self) -> None:
        if self._accepted:
            parts = [[part.symbol, len(part), part.types, part.states] for part in self._accepted]
            records = np.frombuffer(b"".join(part.records.tobytes() for part in self._accepted), ev.RECORD)
            entry = self._next_entry
            self._put(f"journal/{entry}", {"entry": entry, "parts": parts}, records=records)
            self._entries.append(entry)
            self._accepted, self._next_entry = [], entry + 1
        for symbol, unsaved in self._unsaved.items():
            if self._next_entry - unsaved.first_entry < SNAPSHOT_ENTRIES:
                break
            self._due[symbol] = None
        for symbol in self._forced.union(list(self._due)[:_SNAPSHOTS_PER_COMMIT]):
            self._snapshot(symbol)
        self._forced.clear()
        needed = next((unsaved.first_entry for unsaved in self._unsaved.values()), self._next_entry)
        for _ in range(_DELETIONS_PER_COMMIT):
            if self._entries and self._entries[0] < needed:
                self._blobs.delete(f"journal/{self._entries.popleft()}")

    def _snapshot(self, symbol: Symbol) -> None:
        stream = np.frombuffer(self.streams[symbol].to_bytes(), np.uint8)
        self._put(_name("snapshot", symbol), {"next_entry": self._next_entry}, stream=stream)
        self._saved_versions[symbol] = self.streams[symbol].processor.model_version
        self._unsaved.pop(symbol, None)
        self._due.pop(symbol, None)

    def changes_for(self, position: Position) -> list[Change]:
        """The records of one commit: all that was saved since the last, and the position."""
        if "options" not in self._blobs:
            self._put("options", self.options.written())
        blobs = len(self._blobs) + ("position" not in self._blobs)
        stored = {"offset": position.offset, "mark": position.commit_id, "sent_ahead": position.sent_ahead}
        self._put("position", stored | {"blobs": blobs})
        self.position = position
        return self._blobs.take_changes()

    def _put(self, name: str, meta: Mapping[str, Any], **arrays: Array) -> None:
        self._blobs.put(name, envelope.pack(_KIND, _VERSION, meta, arrays))

    def restore(self, records: Mapping[bytes, bytes], pause: Callable[[], None]) -> list[Incoming]:
        """Rebuild the streams from the live records. Gives the input that was waiting.

        `pause` is called between symbols, and may raise to end a long restore.
        """
        blobs = self._blobs.load(records)
        if not blobs:
            return []

        def read(name: str) -> envelope.Stored:
            if name not in blobs:
                raise CheckpointError(f"its record {name} is missing")
            return envelope.unpack(join(name, blobs.pop(name)), _KIND, _VERSION)

        def read_all(kind: str) -> Iterable[envelope.Stored]:
            return map(read, [name for name in blobs if name.startswith(f"{kind}/")])

        made_under = read("options").meta
        stored = StateOptions(Config(**made_under.pop("config")), **made_under)
        if differences := stored.differences(self.options):
            raise CheckpointError(f"it was made under other options: {'; '.join(differences)}")
        position = read("position").meta
        if (written := position.pop("blobs")) != len(self._blobs):
            raise CheckpointError(f"it has {len(self._blobs):,} parts, and its last commit left {written:,}")
        self.position = Position(position["offset"], position["mark"], position["sent_ahead"])
        covered: dict[Symbol, int] = {}
        for _, meta, arrays in read_all("snapshot"):
            pause()
            stream = SymbolStream.from_bytes(arrays["stream"].tobytes(), *self.options[:2])
            self.streams[stream.symbol], covered[stream.symbol] = stream, meta["next_entry"]
            self._saved_versions[stream.symbol] = stream.processor.model_version
        self._next_entry = max(covered.values(), default=0)
        for symbol, parts in self._read_journal(read_all("journal"), covered).items():
            pause()
            if symbol not in self.streams:
                self.streams[symbol] = self.options._replace(start=None).stream(symbol)
            if refused := self.streams[symbol].push(Messages.concatenate(parts)):
                raise CheckpointError(
                    f"the journal of {symbol} does not fit its snapshot: {refused[0].cause}"
                )
        rows = [row for _, meta, _ in read_all("waiting") for row in meta["records"]]
        return [Incoming(offset, at, _from_text(key), _from_text(value)) for offset, at, key, value in rows]

    def _read_journal(
        self, entries: Iterable[envelope.Stored], covered: Mapping[Symbol, int]
    ) -> dict[Symbol, list[Messages]]:
        unsaved: dict[Symbol, list[Messages]] = defaultdict(list)
        for _, meta, arrays in sorted(entries, key=lambda stored: stored.meta["entry"]):
            entry, records, start = meta["entry"], arrays["records"].view(ev.RECORD), 0
            self._entries.append(entry)
            self._next_entry = max(self._next_entry, entry + 1)
            for symbol, count, types, states in meta["parts"]:
                if entry >= covered.get(symbol, 0):
                    part = Messages(records[start : start + count], tuple(types), tuple(states), symbol)
                    unsaved[symbol].append(part)
                    self._count(part, entry)
                start += count
        return unsaved
