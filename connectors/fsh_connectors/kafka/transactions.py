"""Writing commits: forecasts, dead letters, state and input offsets, all or nothing."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from fsh_connectors.kafka.clients import BATCH_BYTES, Clients, close_all, send_all, start
from fsh_connectors.kafka.library import errors, kafka
from fsh_connectors.kafka.partition import Commit
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_connectors.kafka.topics import ServiceTopics

_TRANSACTION_TIMEOUT_MS = 60_000


class Writer:
    """The transactional producer of one assignment.

    Each input partition has a transactional id. A worker claims the ids of all its partitions, which
    aborts whatever a dead owner left open and shuts out a frozen one, and then writes under the first.
    The group's generation goes with each commit, so one from an earlier assignment fails in any case.
    """

    def __init__(
        self, clients: Clients, settings: ServiceSettings, topics: ServiceTopics, membership: Any
    ) -> None:
        self._clients, self._settings, self._membership = clients, settings, membership
        limits = (topic.max_bytes for topic in (topics.output, topics.state, topics.dead_letters))
        self._batch_bytes = min(BATCH_BYTES, *limits)
        self._producer: Any = None
        self._under_way: Future[None] | None = None

    def claim(self, partitions: Sequence[int]) -> None:
        for number in sorted(partitions, reverse=True):
            close_all(self.close)
            self._producer = self._clients.producer(
                transactional_id=f"fsh-stream/{self._settings.group}/{self._settings.input_topic}/{number}",
                transaction_timeout_ms=_TRANSACTION_TIMEOUT_MS,
                # A transaction often has to wait a moment for the markers of the one before it.
                retry_backoff_ms=5,
                batch_size=self._batch_bytes,
                linger_ms=1_000,  # every commit flushes
            )
            self._clients.with_timeout(self._producer.init_transactions)

    def write(self, commits: Sequence[Commit], done: Callable[[], None]) -> None:
        """Start a transaction, once the one before it is through. `done` runs if it succeeds."""
        self.wait()
        self._under_way = start(partial(self._write, self._producer, commits, done))

    def wait(self) -> None:
        """Wait for the transaction under way, and raise if it failed."""
        under_way, self._under_way = self._under_way, None
        if under_way:
            self._clients.result(under_way)

    def _write(self, producer: Any, commits: Sequence[Commit], done: Callable[[], None]) -> None:
        producer.begin_transaction()
        # After some failed sends kafka-python starts a new epoch, and would report the commit as done.
        send_all(producer, (records for commit in commits for records in commit.records))
        offsets = {
            kafka.TopicPartition(self._settings.input_topic, commit.partition): kafka.OffsetAndMetadata(
                commit.position.offset, commit.position.commit_id, -1
            )
            for commit in commits
        }
        producer.send_offsets_to_transaction(offsets, self._membership)
        producer.commit_transaction()
        done()

    def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            with suppress(errors.KafkaError):  # raised when no transaction is open
                producer.abort_transaction()
            producer.close()
