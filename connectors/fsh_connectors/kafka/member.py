"""A member of the consumer group: poll, process, commit, and follow the rebalances."""

import logging
import time
from functools import partial
from typing import Any, NamedTuple

from fsh_connectors.kafka.clients import Clients, Stopped, close_all
from fsh_connectors.kafka.library import errors, kafka
from fsh_connectors.kafka.metrics import Metrics
from fsh_connectors.kafka.partition import Commit, Partition
from fsh_connectors.kafka.recovery import Recovery, offset_gone
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_connectors.kafka.state import StateOptions
from fsh_connectors.kafka.topics import ServiceTopics
from fsh_connectors.kafka.transactions import Writer
from fsh_connectors.stream import SymbolStream

_log = logging.getLogger(__name__)

BATCH_RECORDS = 20_000
_BACKLOG_RECORDS = 5_000
# Another thread keeps the membership alive. This only bounds a restore, or a wait for a refit.
_MAX_POLL_INTERVAL_MS = 1_800_000
_TIMER_SECONDS = 0.1
_END_OFFSETS_SECONDS = 1.0


class _Assignment(NamedTuple):
    partitions: list[Any]
    membership: Any


class _Listener(kafka.ConsumerRebalanceListener):
    """Runs on kafka-python's network thread, so it only takes notes for the main loop."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self.assignment: _Assignment | None = None

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.assignment = None

    def on_partitions_assigned(self, assigned: Any) -> None:
        for where in assigned:
            self._consumer.pause(where)
            self._consumer.seek(where, 0)  # or the consumer would look for a position before the restore
        self.assignment = _Assignment(sorted(assigned), self._consumer.group_metadata())


class Member:
    """`partitions` outlives a member, so that a reconnect need not restore what is still right."""

    def __init__(
        self,
        clients: Clients,
        settings: ServiceSettings,
        options: StateOptions,
        layout: ServiceTopics,
        metrics: Metrics,
        partitions: dict[int, Partition],
    ) -> None:
        self._clients, self._settings, self._metrics = clients, settings, metrics
        self._blank = partial(Partition, settings=settings, options=options, layout=layout)
        self._new_writer = partial(Writer, clients, settings, layout)
        self._partition_count = layout.input.partitions
        self._partitions = partitions
        session_ms = int(settings.session_timeout * 1000)
        self._consumer = clients.consumer(
            group_id=settings.group,
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 6, 1_000),
            max_poll_interval_ms=_MAX_POLL_INTERVAL_MS,
            max_poll_records=BATCH_RECORDS,
        )
        self._listener = _Listener(self._consumer)
        self._assignment: _Assignment | None = None
        self._writer = self._new_writer(None)
        self._ends: dict[Any, int] = {}
        self._last_input = self._last_commit = self._last_timers = self._last_end_offsets = time.monotonic()
        self.made_progress = False

    def run(self) -> None:
        """Returns when stopped or idle."""
        self._consumer.subscribe([self._settings.input_topic], listener=self._listener)
        self._fetch_end_offsets()
        while not self._clients.stopping:
            batches = self._poll()
            assignment = self._listener.assignment
            if assignment is None or assignment is not self._assignment:
                self._follow_rebalance(assignment)
                continue
            for where, records in batches.items():
                self._partitions[where.partition].take(records)
            if time.monotonic() - self._last_timers > _TIMER_SECONDS:
                self._run_timers()
            self._commit()
            # In a backlog the next batch is worked on while this one commits. Live, that would add delay.
            if sum(map(len, batches.values())) < _BACKLOG_RECORDS:
                self._writer.wait()
            if batches:
                self._last_input = time.monotonic()
            elif self._is_idle():
                for partition in self._partitions.values():
                    partition.end_input()
                self._commit()
                break
        self._writer.wait()

    def _follow_rebalance(self, assignment: _Assignment | None) -> None:
        self._writer.wait()
        if assignment is not None:
            self._take_over(assignment)
            return
        self._metrics.phase = "joining"
        if time.monotonic() - self._last_end_offsets > 5 * _END_OFFSETS_SECONDS:
            self._fetch_end_offsets()

    def _poll(self) -> dict[Any, list[Any]]:
        time.sleep(max(0, self._last_commit + self._settings.commit_every - time.monotonic()))
        try:
            if self._listener.assignment is None:
                return self._consumer.poll(500)
            batches = self._consumer.poll(_TIMER_SECONDS * 1000)
            # That poll answers with the first fetch, which left while the last commit was under way.
            if batches and (room := BATCH_RECORDS - sum(map(len, batches.values()))):
                for where, records in self._consumer.poll(2, room).items():
                    batches.setdefault(where, []).extend(records)
            return batches
        except errors.OffsetOutOfRangeError as error:
            where, offset = next(iter(error.args[0].items()))
            self._writer.wait()
            first = self._clients.with_timeout(lambda: self._consumer.beginning_offsets([where]))[where]
            self._fetch_end_offsets()
            raise offset_gone(self._settings, where.partition, offset, first, self._ends[where]) from None

    def _take_over(self, assignment: _Assignment) -> None:
        self._metrics.phase, started = "restoring", time.monotonic()
        numbers = [where.partition for where in assignment.partitions]
        if any(number >= self._partition_count for number in numbers):
            raise errors.KafkaError(f"{self._settings.input_topic} has gained partitions")
        for number in self._partitions.keys() - numbers:
            del self._partitions[number]
        close_all(self._writer.close)
        self._writer = self._new_writer(assignment.membership)
        self._writer.claim(numbers)
        recovery = Recovery(self._clients, self._settings, self._consumer)
        try:
            for where in assignment.partitions:
                number = where.partition
                kept = self._partitions.get(number)
                partition = recovery.take_over(number, kept, partial(self._blank, number))
                partition.send_ahead = self._send_ahead
                self._partitions[number] = partition
                self._consumer.seek(where, partition.offset)
                self._consumer.resume(where)
        finally:
            recovery.close()
        self._assignment = assignment
        self._fetch_end_offsets()
        self._last_input = time.monotonic()
        seconds = self._last_input - started
        self._metrics.note_takeover(seconds, self._streams())
        self._update_metrics()
        _log.info(
            "Serving partitions %s: %d symbols, ready in %.1fs.", numbers, len(self._streams()), seconds
        )

    def _commit(self) -> None:
        """A transaction opens only now, when all is computed: no refit can hold it up."""
        commits = [partition.take_commit() for partition in self._partitions.values() if partition.changed]
        if commits:
            self._write(commits)

    def _write(self, commits: list[Commit]) -> None:
        self._writer.wait()
        started = self._last_commit = time.monotonic()

        def done() -> None:
            self.made_progress = True
            self._metrics.note_commits(commits, time.monotonic() - started)

        self._writer.write(commits, done)

    def _send_ahead(self, commit: Commit) -> None:
        self._write([commit])
        if self._clients.stopping:
            self._writer.wait()
            raise Stopped

    def _fetch_end_offsets(self) -> None:
        """Learn where the input ends. `poll` alone would never tell that the broker is away."""
        topic, timeout_ms = self._settings.input_topic, self._clients.timeout_ms
        everywhere = [kafka.TopicPartition(topic, number) for number in range(self._partition_count)]
        wanted = self._assignment.partitions if self._assignment else None
        self._ends = self._clients.with_timeout(
            lambda: self._consumer.end_offsets(wanted or everywhere, timeout_ms)
        )
        self._last_end_offsets = time.monotonic()

    def _lags(self) -> dict[int, int]:
        lags = {}
        for where in self._assignment.partitions if self._assignment else ():
            partition = self._partitions[where.partition]
            partition.skip_to(self._consumer.position(where, 0) or 0)
            lags[where.partition] = max(0, self._ends[where] - partition.offset)
        return lags

    def _streams(self) -> list[SymbolStream]:
        return [stream for part in self._partitions.values() for stream in part.state.streams.values()]

    def _update_metrics(self) -> None:
        self._metrics.note_state(self._lags(), self._streams())

    def _run_timers(self) -> None:
        for number, lag in self._lags().items():
            if lag == 0:
                self._partitions[number].run_timers()
        if time.monotonic() - self._last_end_offsets > _END_OFFSETS_SECONDS:
            self._fetch_end_offsets()
            self._update_metrics()
            self.made_progress |= not any(partition.changed for partition in self._partitions.values())
        self._last_timers = time.monotonic()

    def _is_idle(self) -> bool:
        limit = self._settings.exit_when_idle
        if limit is None or time.monotonic() - self._last_input < limit:
            return False
        self._fetch_end_offsets()
        return not any(self._lags().values())

    def close(self) -> None:
        close_all(self._writer.close, self._consumer.close)
