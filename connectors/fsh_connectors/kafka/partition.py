"""The work on one input partition: records in; forecasts, dead letters and state out. No network."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import orjson

from fsh_connectors.kafka.clients import partition_for
from fsh_connectors.kafka.heartbeats import Heartbeats
from fsh_connectors.kafka.records import (
    RECORD_OVERHEAD,
    Arrival,
    Decoder,
    Incoming,
    Outgoing,
    Refusal,
    Symbol,
    dead_letter,
)
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_connectors.kafka.state import PartitionState, Position, StateOptions
from fsh_connectors.kafka.timestamp_guard import TimestampGuard
from fsh_connectors.kafka.topics import ServiceTopics
from fsh_connectors.sinks.lines import json_objects
from fsh_stream.errors import MessageError
from fsh_stream.messages.batch import Messages
from fsh_stream.units import SECOND

if TYPE_CHECKING:
    from fsh_stream.forecast import ForecastTable

COMMIT_ID_PREFIX = "fsh-stream:"
# One message after a long gap can bring any number of forecasts. Past this many they go ahead by themselves.
MAX_FORECASTS_PER_COMMIT = 20_000
LOOKAHEAD_SECONDS = 2.0
_MAX_KEY_BYTES = 2_500  # of a state record: the longest symbol, with every character escaped


@dataclass
class Commit:
    """One partition's share of a transaction."""

    partition: int
    position: Position
    records: list[Outgoing]
    forecasts: int
    messages: int = 0
    dead_letters: Counter[str] = field(default_factory=Counter)
    oldest_timestamp: int | None = None


class Partition:
    def __init__(
        self, number: int, settings: ServiceSettings, options: StateOptions, layout: ServiceTopics
    ) -> None:
        self.number = number
        self.state = PartitionState(options, layout.state.max_bytes - RECORD_OVERHEAD - _MAX_KEY_BYTES)
        self.offset = 0
        # The commit that memory agrees with; None while there is work that no commit holds.
        self.commit_id: str | None = None
        self.send_ahead: Callable[[Commit], None] | None = None
        self._settings, self._layout = settings, layout
        self._decoder = Decoder(number, layout.input.partitions, settings.max_record_bytes)
        self._guards: dict[Symbol, TimestampGuard] = {}
        self._waiting_since: dict[Symbol, float] = {}
        self._waiting_changed: set[Symbol] = set()
        self._heartbeats = Heartbeats(settings.heartbeat)
        self._sent_ahead: Counter[Symbol] = Counter()
        self._made: Counter[Symbol] = Counter()
        self._forecasts: list[Outgoing] = []
        self._refusals: list[Refusal] = []
        self._messages = 0
        self._oldest_timestamp: int | None = None
        self._start = 0
        self.changed = False

    def restore(self, records: Mapping[bytes, bytes], pause: Callable[[], None]) -> None:
        waiting = self.state.restore(records, pause)
        if position := self.state.position:
            self.start_at(position.offset)
            self.commit_id = position.commit_id
            self._sent_ahead.update(dict(position.sent_ahead))
        arrivals, self._refusals = self._decoder.decode(waiting)
        for symbol in self.state.streams:
            self._heartbeats.note_message(symbol)
        for symbol, held in arrivals.items():
            self._guard(symbol).waiting.extend(held)
            self._waiting_since[symbol] = time.monotonic()

    def start_at(self, offset: int) -> None:
        self.offset = self._start = offset

    def _touch(self) -> None:
        self.changed, self.commit_id = True, None

    def take(self, records: Sequence[Incoming]) -> None:
        self._touch()
        if self._oldest_timestamp is None:
            self._oldest_timestamp = records[0].timestamp
        arrivals, refusals = self._decoder.decode(records)
        self._refusals += refusals
        for symbol, arrived in arrivals.items():
            self._admit(symbol, arrived)
        self.offset = records[-1].offset + 1

    def skip_to(self, offset: int) -> None:
        """Pass offsets that hold no message, such as the markers of a transactional producer."""
        if offset > self.offset:
            self._touch()
            self.offset = offset

    def _guard(self, symbol: Symbol) -> TimestampGuard:
        if symbol not in self._guards:
            ahead = self._settings.max_ahead
            limit = 2**64 if ahead is None else round(ahead * SECOND)
            self._guards[symbol] = TimestampGuard(limit, self.state.options.allow_late_ns)
        return self._guards[symbol]

    def _admit(self, symbol: Symbol, arrivals: list[Arrival], decide_all: bool = False) -> None:
        streams, limit = self.state.streams, self._settings.max_symbols
        if symbol not in streams and len(streams) >= limit:
            error = MessageError("too_many_symbols", f"the partition has its limit of {limit:,} symbols")
            self._refusals += [(record, error) for _, record in arrivals]
            return
        guard = self._guard(symbol)
        guard.follow(streams[symbol].newest_ts if symbol in streams else None)
        passed, refused = guard.admit(arrivals, time.time_ns(), decide_all)
        self._refusals += refused
        if passed:
            self._push(symbol, passed)
        if symbol not in streams:  # nothing of it was accepted, so it takes no place
            del self._guards[symbol]
            if guard.waiting:
                self._admit(symbol, list(guard.waiting), decide_all)
        elif guard.waiting:
            self._waiting_since.setdefault(symbol, time.monotonic())
            self._waiting_changed.add(symbol)
        elif self._waiting_since.pop(symbol, None) is not None:
            self._waiting_changed.add(symbol)

    def _push(self, symbol: Symbol, arrivals: list[Arrival]) -> None:
        stream = self.state.streams.get(symbol) or self.state.options.stream(symbol)
        messages = Messages.from_fields([fields for fields, _ in arrivals], symbol)
        if rejected := {error.row: error for error in stream.push(messages, partial(self._emit, symbol))}:
            self._refusals += [(arrivals[row or 0][1], error) for row, error in rejected.items()]
            accepted = [fields for row, (fields, _) in enumerate(arrivals) if row not in rejected]
            messages = Messages.from_fields(accepted, symbol)
        if len(messages):
            self.state.streams[symbol] = stream
            self.state.note_accepted(messages)
            self._heartbeats.note_message(symbol)
            self._messages += len(messages)

    def _emit(self, symbol: Symbol, table: "ForecastTable") -> None:
        sent_before = max(0, self._sent_ahead[symbol] - self._made[symbol])
        self._made[symbol] += len(table)
        if sent_before < len(table):
            self._queue(symbol, json_objects(table[sent_before:]))
        if len(self._forecasts) >= MAX_FORECASTS_PER_COMMIT and self.send_ahead:
            self._sent_ahead |= self._made
            self.send_ahead(self._commit(self._start))

    def _queue(self, symbol: Symbol, forecasts: Sequence[bytes]) -> None:
        topic, key = self._settings.output_topic, None if symbol is None else symbol.encode()
        partition = partition_for(key, self._layout.output.partitions)
        self._forecasts += [Outgoing(topic, partition, key, one) for one in forecasts]

    def run_timers(self) -> None:
        """What time alone brings about. Call it only when the partition is read to its end."""
        now = time.monotonic()
        for symbol, since in list(self._waiting_since.items()):
            if now - since > LOOKAHEAD_SECONDS:
                self._touch()
                self._admit(symbol, [], decide_all=True)
        for symbol, forecast in self._heartbeats.due(self.state.streams, self._waiting_since):
            self._touch()
            self._queue(symbol, [orjson.dumps(forecast)])

    def end_input(self) -> None:
        """Pass on all that is held back, as replay does at the end of a file."""
        for symbol in list(self._waiting_since):
            self._touch()
            self._admit(symbol, [], decide_all=True)
        for symbol, stream in self.state.streams.items():
            if stream.held:
                self._touch()
                stream.flush(partial(self._emit, symbol))
                self.state.note_flushed(symbol)

    def _commit(self, offset: int) -> Commit:
        position = Position(offset, COMMIT_ID_PREFIX + uuid.uuid4().hex, list(self._sent_ahead.items()))
        forecasts, self._forecasts = self._forecasts, []
        changes = self.state.changes_for(position)
        saved = [Outgoing(self._settings.states, self.number, key, value) for key, value in changes]
        return Commit(self.number, position, forecasts + saved, len(forecasts))

    def take_commit(self) -> Commit:
        """All that came of the input since the last commit. Memory is right only if this one succeeds."""
        for symbol in self._waiting_changed:
            self.state.save_waiting(symbol, [record for _, record in self._guards[symbol].waiting])
        self.state.save_streams()
        self._sent_ahead -= self._made
        commit = self._commit(self.offset)
        origin, target = (self._settings.input_topic, self.number), self._layout.dead_letters
        for refusal in sorted(self._refusals, key=lambda refusal: refusal[0].offset):
            commit.records.append(
                dead_letter(refusal, origin, self._settings.dead_letters, target.partitions, target.max_bytes)
            )
            commit.dead_letters[refusal[1].reason] += 1
        commit.messages, commit.oldest_timestamp = self._messages, self._oldest_timestamp
        self._waiting_changed, self._made, self._refusals = set(), Counter(), []
        self._messages, self._oldest_timestamp, self._start = 0, None, self.offset
        self.changed, self.commit_id = False, commit.position.commit_id
        return commit
