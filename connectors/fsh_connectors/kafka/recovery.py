"""Taking over a partition: its state from the state topic, and the offset to go on from."""

from collections.abc import Callable
from typing import Any

from fsh_connectors.kafka.clients import Clients, Stopped, close_all
from fsh_connectors.kafka.diagnosis import BrokerError
from fsh_connectors.kafka.library import errors, kafka
from fsh_connectors.kafka.partition import COMMIT_ID_PREFIX, Partition
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_stream.errors import CheckpointError


def offset_gone(settings: ServiceSettings, number: int, offset: int, first: int, end: int) -> BrokerError:
    place = f"offset {offset} of {settings.input_topic}, partition {number},"
    if offset > end:
        return BrokerError(
            f"{place} is gone: the partition ends at {end}, so it was cut or made anew. Start a new --group"
        )
    return BrokerError(
        f"{place} is gone: the partition now starts at {first}, and what came between was never read. "
        f"To go on without it, reset the offset of the group {settings.group} to {first}; "
        "or start a new --group"
    )


class Recovery:
    def __init__(self, clients: Clients, settings: ServiceSettings, consumer: Any) -> None:
        self._clients, self._settings, self._consumer = clients, settings, consumer
        self._reader: Any = None
        self._uncommitted_reader: Any = None

    def take_over(self, number: int, kept: Partition | None, blank: Callable[[], Partition]) -> Partition:
        """`kept` is this worker's own memory of the partition, good if nobody has committed since."""
        committed = self._committed(number)
        if (
            kept is not None
            and kept.commit_id
            and committed is not None
            and committed.metadata == kept.commit_id
        ):
            return kept
        records = self._read_state(number)
        if self._committed(number) != committed:
            raise errors.CommitFailedError(f"another worker wrote partition {number} during the restore")
        partition = blank()
        try:
            partition.restore(records, self._pause)
            self._reconcile(partition, committed)
        except CheckpointError as error:
            raise CheckpointError(
                f"cannot use the state in {self._settings.states}, partition {number}: {error}. "
                "A new --group starts afresh"
            ) from None
        return partition

    def _pause(self) -> None:
        if self._clients.stopping:
            raise Stopped

    def _committed(self, number: int) -> Any:
        """Waits for any transaction that has passed the group's check and is not yet decided."""
        source = kafka.TopicPartition(self._settings.input_topic, number)
        return self._clients.with_timeout(
            lambda: self._consumer.committed(source, True, self._clients.timeout_ms)
        )

    def _reconcile(self, partition: Partition, committed: Any) -> None:
        """The state knows its offset, since a group's offsets expire. An operator may move it forward."""
        position = partition.state.position
        if committed is None:
            if position is None:
                source = kafka.TopicPartition(self._settings.input_topic, partition.number)
                partition.start_at(self._offset(self._consumer.beginning_offsets, source))
        elif (committed.metadata or "").startswith(COMMIT_ID_PREFIX):
            if position is None or position.commit_id != committed.metadata:
                raise CheckpointError(
                    f"the group is at offset {committed.offset}, and the state of that commit is not there"
                )
        elif position is not None and committed.offset < position.offset:
            raise CheckpointError(
                f"it has read up to offset {position.offset}, and the group was reset to {committed.offset}"
            )
        else:
            partition.start_at(committed.offset)

    def _offset(self, ask: Callable[..., Any], where: Any) -> int:
        return int(self._clients.with_timeout(lambda: ask([where], self._clients.timeout_ms))[where])

    def _read_state(self, number: int) -> dict[bytes, bytes]:
        """The newest value of each key."""
        if self._reader is None:
            self._reader = self._clients.consumer(max_partition_fetch_bytes=8 << 20, max_poll_records=5_000)
            self._uncommitted_reader = self._clients.consumer(isolation_level="read_uncommitted")
        reader, where = self._reader, kafka.TopicPartition(self._settings.states, number)
        reader.assign([where])
        reader.seek(where, self._offset(reader.beginning_offsets, where))
        # The true end: the last commit may lie behind a transaction that is still open.
        end = self._offset(self._uncommitted_reader.end_offsets, where)
        live: dict[bytes, bytes] = {}

        def read_some() -> None:
            start = reader.position(where)
            for _ in range(self._clients.timeout_ms // 100):
                for record in reader.poll(100).get(where, ()):
                    if record.value is None:
                        live.pop(record.key, None)
                    else:
                        live[record.key or b""] = record.value
                if reader.position(where) > start:
                    return
            raise errors.KafkaTimeoutError(f"{where.topic} gives nothing past offset {start}")

        while self._clients.with_timeout(lambda: reader.position(where)) < end:
            self._pause()
            self._clients.with_timeout(read_some)
        return live

    def close(self) -> None:
        close_all(*(reader.close for reader in (self._reader, self._uncommitted_reader) if reader))
