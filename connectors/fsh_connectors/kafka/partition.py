"""The work on one input partition: records in; forecasts, dead letters and state out. No network."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import orjson

from fsh_connectors.kafka.blobs import Blobs
from fsh_connectors.kafka.decoding import Decoder, no_registry
from fsh_connectors.kafka.group_options import GroupOptions
from fsh_connectors.kafka.heartbeats import Heartbeats
from fsh_connectors.kafka.partitioners import partition_for, wrong_partition
from fsh_connectors.kafka.records import (
    RECORD_OVERHEAD,
    Arrival,
    Incoming,
    Outgoing,
    Refusal,
    Symbol,
    dead_letter,
    key_of,
    with_value,
)
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_connectors.kafka.state import PartitionState, Position
from fsh_connectors.kafka.timestamp_guard import TimestampGuard
from fsh_connectors.kafka.topics import ServiceTopics
from fsh_connectors.kafka.vendor_feed import VendorFeed
from fsh_connectors.sinks.lines import json_objects
from fsh_stream.errors import CheckpointError, MessageError
from fsh_stream.messages.batch import Messages
from fsh_stream.messages.single import decode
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
    causes: dict[str, str] = field(default_factory=dict)  # the first of each reason
    feed_counts: Counter[str] = field(default_factory=Counter)
    oldest_timestamp: int | None = None


class Partition:
    def __init__(
        self,
        number: int,
        settings: ServiceSettings,
        options: GroupOptions,
        topics: ServiceTopics,
        unframe: Callable[[bytes], Any] = no_registry,
    ) -> None:
        partitions = topics.input.partitions
        self.number = number
        self._blobs = Blobs(topics.state.max_bytes - RECORD_OVERHEAD - _MAX_KEY_BYTES)
        self.state = PartitionState(options, partitions, self._blobs)
        self.offset = 0
        # The commit that memory agrees with; None while there is work that no commit holds.
        self.commit_id: str | None = None
        self.send_ahead: Callable[[Commit], None] | None = None
        self.changed = False
        self._settings, self._topics, self._inputs = settings, topics, options.config.inputs
        self._vendor = VendorFeed(settings.vendor, partitions == 1, self._blobs) if settings.vendor else None
        self._decoder = Decoder(
            number,
            partitions,
            settings.max_record_bytes,
            self._inputs,
            finds_unit=settings.format is None,
            newest_ts=self.state.newest_ts,
            unframe=unframe,
            vendor=self._vendor,
        )
        self._guards: dict[Symbol, TimestampGuard] = {}
        self._waiting_since: dict[Symbol, float] = {}
        self._waiting_changed: set[Symbol] = set()
        self._heartbeats = Heartbeats(settings.heartbeat)
        self._read_ahead: dict[tuple[str, int], int] = {}
        self._sent_ahead: Counter[Symbol] = Counter()
        self._made: Counter[Symbol] = Counter()
        self._forecasts: list[Outgoing] = []
        self._forecast_count = self._messages = 0
        self._refusals: list[Refusal] = []
        self._oldest_timestamp: int | None = None
        self._committed = 0, self._read_ahead.copy()

    def restore(self, records: Mapping[bytes, bytes], on_progress: Callable[[], None]) -> GroupOptions:
        """Gives the options that the state was made under."""
        state, wanted = self.state, self.state.options
        self._blobs.load(records)
        if records:
            state.restore_header()
        stored = state.options
        if position := state.position:
            self._read_ahead = {(name, count): offset for name, count, offset in position.read_ahead}
            self.start_at(position.offset)
            self.commit_id = position.commit_id
            self._sent_ahead.update(dict(position.sent_ahead))
        if differences := stored.differences(wanted):
            self._check_change(
                differences, stored.input_topic == wanted.input_topic and stored.group == wanted.group
            )
        state.restore_streams(on_progress)
        if differences:
            state.change_options(wanted)
        if self._vendor:
            self._vendor.restore()
        else:
            for name in self._blobs.names("vendor"):
                self._blobs.delete(name)
        for symbol in state.streams:
            self._heartbeats.note_message(symbol)
        for symbol, held in state.restore_waiting().items():
            self._guard(symbol).waiting.extend(held)
            self._waiting_since[symbol] = time.monotonic()
        if state.needs_commit:
            self.touch()
        return stored

    def _check_change(self, differences: list[str], is_ours: bool) -> None:
        cause = f"it was made under other options: {'; '.join(differences)}"
        if not is_ours:
            raise CheckpointError(cause)
        if not self._settings.change_options:
            raise CheckpointError(f"{cause}. To go on under the new ones, pass --change-options")
        if self._sent_ahead:
            raise CheckpointError(
                f"{cause}, and its last commit is half done. Run a worker under those first"
            )

    def start_at(self, offset: int) -> None:
        self.offset = offset
        self._committed = offset, self._read_ahead.copy()

    def touch(self) -> None:
        self.changed, self.commit_id = True, None

    def unread(self, records: Sequence[Incoming]) -> Sequence[Incoming]:
        """Without those that a repartition has read ahead."""
        for (partitioner, partitions), end in self._read_ahead.items():
            records = [
                record
                for record in records
                if record.offset >= end or not self.is_leaving(record.key, partitioner, partitions)
            ]
        return records

    def is_leaving(self, key: bytes | None, partitioner: str, partitions: int) -> bool:
        return bool(key) and partition_for(key, partitions, partitioner) != self.number

    def would_start_a_model(self, record: Incoming) -> bool:
        return len(self.state.streams) < self._settings.max_symbols and self._decoder.holds_a_message(record)

    def take(self, records: Sequence[Incoming], elsewhere: Mapping[bytes, int] = {}) -> None:
        """`elsewhere` holds the keys that belong to other partitions."""
        self._process(self.unread(records), elsewhere)
        self.offset = records[-1].offset + 1

    def take_ahead(
        self, records: Sequence[Incoming], elsewhere: Mapping[bytes, int], partitioner: str, end: int
    ) -> None:
        """Take all the unread records before `end` whose symbols are about to move. The offset stays."""
        self._process(records, elsewhere)
        rule = partitioner, self._topics.input.partitions
        self._read_ahead[rule] = max(end, self._read_ahead.get(rule, 0))

    def _process(self, records: Sequence[Incoming], elsewhere: Mapping[bytes, int]) -> None:
        self.touch()
        if records and self._oldest_timestamp is None:
            self._oldest_timestamp = records[0].timestamp
        if elsewhere:
            count = self._topics.input.partitions
            errors = {
                key: wrong_partition(key, self.number, owner, count) for key, owner in elsewhere.items()
            }
            self._refusals += [
                Refusal(record, errors[record.key]) for record in records if record.key in errors
            ]
            records = [record for record in records if record.key not in errors]
        arrivals, refusals = self._decoder.decode(records)
        self._refusals += refusals
        for symbol, arrived in arrivals.items():
            self._admit(symbol, arrived)

    def skip_to(self, offset: int) -> None:
        """Pass offsets that hold no message, such as the markers of a transactional producer."""
        if offset > self.offset:
            self.touch()
            self.offset = offset

    def _guard(self, symbol: Symbol) -> TimestampGuard:
        if symbol not in self._guards:
            ahead = self._settings.max_ahead
            limit = 2**64 if ahead is None else round(ahead * SECOND)
            self._guards[symbol] = TimestampGuard(limit, self.state.options.allow_late_ns)
        return self._guards[symbol]

    def _refuse(self, symbol: Symbol, arrival: Arrival, error: MessageError) -> None:
        fields, record, index = arrival
        if index is not None:
            named = {} if symbol is None else {"symbol": symbol}
            record = with_value(record, orjson.dumps(named | decode(fields, self._inputs)))
        self._refusals.append(Refusal(record, error, index))

    def _admit(self, symbol: Symbol, arrivals: list[Arrival], decide_all: bool = False) -> None:
        streams, limit = self.state.streams, self._settings.max_symbols
        if symbol not in streams and len(streams) >= limit:
            error = MessageError("too_many_symbols", f"the partition has its limit of {limit:,} symbols")
            for arrival in arrivals:
                self._refuse(symbol, arrival, error)
            return
        guard = self._guard(symbol)
        guard.follow(self.state.newest_ts(symbol))
        passed, refused = guard.admit(arrivals, time.time_ns(), decide_all)
        for arrival, error in refused:
            self._refuse(symbol, arrival, error)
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
        messages = Messages.from_fields(map(itemgetter(0), arrivals), symbol)
        if rejected := {error.row: error for error in stream.push(messages, partial(self._emit, symbol))}:
            for row, error in rejected.items():
                self._refuse(symbol, arrivals[row or 0], error)
            accepted = [arrival[0] for row, arrival in enumerate(arrivals) if row not in rejected]
            messages = Messages.from_fields(accepted, symbol)
        if len(messages):
            self.state.note_accepted(stream, messages)
            self._heartbeats.note_message(symbol)
            self._messages += len(messages)

    def _emit(self, symbol: Symbol, table: "ForecastTable") -> None:
        sent_before = max(0, self._sent_ahead[symbol] - self._made[symbol])
        self._made[symbol] += len(table)
        if sent_before < len(table):
            self._queue(symbol, json_objects(table[sent_before:]))
        if self._forecast_count >= MAX_FORECASTS_PER_COMMIT and self.send_ahead:
            self._sent_ahead |= self._made
            self.send_ahead(self._commit(*self._committed))

    def _queue(self, symbol: Symbol, forecasts: Sequence[bytes]) -> None:
        output = self._topics.output
        key = b"" if symbol is None and output.needs_keys else key_of(symbol)
        self._forecasts.append(Outgoing(output.name, partition_for(key, output.partitions), key, forecasts))
        self._forecast_count += len(forecasts)

    def run_timers(self) -> list[Symbol]:
        """What time alone brings about, once the partition is read to its end. Gives the symbols retired."""
        now = time.monotonic()
        for symbol, since in list(self._waiting_since.items()):
            if now - since > LOOKAHEAD_SECONDS:
                self._decide_waiting(symbol)
        for symbol, forecast in self._heartbeats.due(self.state.streams, self._waiting_since):
            self.touch()
            self._queue(symbol, [orjson.dumps(forecast)])
        if self._settings.retire_after is None:
            return []
        limit = time.time() - self._settings.retire_after
        read_at = self.state.read_at.items()
        silent = [symbol for symbol, at in read_at if at < limit and symbol not in self._waiting_since]
        for symbol in silent:
            self._flush(symbol)
            self.move(symbol, None)
        return silent

    def _decide_waiting(self, symbol: Symbol) -> None:
        if symbol in self._waiting_since:
            self.touch()
            self._admit(symbol, [], decide_all=True)

    def _flush(self, symbol: Symbol) -> None:
        self._decide_waiting(symbol)
        if (stream := self.state.streams[symbol]).held:
            self.touch()
            stream.flush(partial(self._emit, symbol))
            self.state.put(stream)

    def end_input(self) -> None:
        """Pass on all that is held back, as replay does at the end of a file."""
        for symbol in list(self.state.streams):
            self._flush(symbol)

    @property
    def symbols(self) -> set[Symbol]:
        """Those with a model, and those whose book a vendor's decoder is still putting together."""
        return {*self.state.streams, *(self._vendor.symbols if self._vendor else ())}

    def move(self, symbol: Symbol, target: "Partition | None") -> None:
        """Hand a symbol to another partition, or forget it. One transaction must commit both partitions."""
        self._decide_waiting(symbol)
        self.touch()
        self._guards.pop(symbol, None)
        self._waiting_changed.discard(symbol)
        self._heartbeats.forget(symbol)
        stream = self.state.remove(symbol) if symbol in self.state.streams else None
        book = self._vendor.remove(symbol) if self._vendor and symbol else None
        if target:
            target.touch()
            if stream:
                target.state.put(stream)
            if book and target._vendor and symbol:
                target._vendor.add(symbol, book)

    def _commit(self, offset: int, read_ahead: Mapping[tuple[str, int], int]) -> Commit:
        commit_id = COMMIT_ID_PREFIX + uuid.uuid4().hex
        rules = [(*rule, end) for rule, end in read_ahead.items()]
        position = Position(offset, commit_id, list(self._sent_ahead.items()), rules)
        commit = Commit(self.number, position, self._forecasts, self._forecast_count)
        self._forecasts, self._forecast_count = [], 0
        changes = self.state.changes_for(position)
        commit.records += [
            Outgoing(self._topics.state.name, self.number, key, [value]) for key, value in changes
        ]
        return commit

    def take_commit(self) -> Commit:
        """All that came of the input since the last commit. Memory is right only if this one succeeds."""
        self.state.save_streams()
        for symbol in self._waiting_changed:
            self.state.save_waiting(symbol, self._guards[symbol].waiting)
        if self._vendor:
            self._vendor.save()
        self._sent_ahead -= self._made
        self._read_ahead = {rule: end for rule, end in self._read_ahead.items() if end > self.offset}
        commit = self._commit(self.offset, self._read_ahead)
        for refusal in sorted(self._refusals, key=lambda one: (one.record.offset, one.index_in_record or 0)):
            commit.records.append(
                dead_letter(refusal, self._topics.input.name, self.number, self._topics.dead_letters)
            )
            commit.dead_letters[refusal.error.reason] += 1
            commit.causes.setdefault(refusal.error.reason, refusal.error.cause)
        commit.messages, commit.oldest_timestamp = self._messages, self._oldest_timestamp
        if self._vendor:
            commit.feed_counts = self._vendor.take_counts()
        self._waiting_changed, self._made, self._refusals = set(), Counter(), []
        self._messages, self._oldest_timestamp = 0, None
        self.start_at(self.offset)
        self.changed, self.commit_id = False, commit.position.commit_id
        return commit
