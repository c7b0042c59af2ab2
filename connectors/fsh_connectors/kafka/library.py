"""kafka-python, imported quietly. Only this module relies on parts of it that are not documented."""

import logging
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import kafka
    from kafka import errors
    from kafka.coordinator.assignors.range import RangePartitionAssignor
    from kafka.net.sasl.oauth import AbstractTokenProvider
    from kafka.partitioner import murmur2

__all__ = ["AbstractTokenProvider", "errors", "kafka", "murmur2"]

logging.getLogger("kafka").addHandler(logging.NullHandler())


class LostConnection(NamedTuple):
    client_id: str
    error: Exception
    during_login: bool


def lost_connection(record: logging.LogRecord) -> LostConnection | None:
    """Read a line of kafka-python's log, the only place where it tells why a connection ended."""
    arguments: Any = record.args
    match arguments:
        case (link, Exception() as error) if hasattr(link, "init_future"):
            during_login = bool(link.broker_version and link.init_future.failed())
            return LostConnection(link.config["client_id"], error, during_login)
    return None


def range_assignor(name: str) -> type:
    """Kafka's usual way to share out partitions, under another protocol name."""
    return type("Assignor", (RangePartitionAssignor,), {"name": name})


def send_many(
    producer: Any, topic: str, partition: int, key: bytes | None, values: Sequence[bytes | None], headers: Any
) -> list[Any]:
    """Send records, and give futures that all succeed only if the broker gets every record.

    `send` spends most of its time on checks and on a future for each record. So it is called once a
    batch, and the other values are appended to the batch that it opened or found.
    """
    accumulator, where = producer._accumulator, kafka.TopicPartition(topic, partition)
    futures, sent = [], 0
    while sent < len(values):
        first = producer.send(topic, values[sent], key, headers, partition)
        # A batch's future succeeds even if the batch fails; only a record's tells that. But when a batch
        # is split, only the batch's tells, by never ending.
        futures += [first] if first.is_done else [first, first._produce_future]
        sent += 1
        with accumulator._tp_lock(where):
            unsent = accumulator._batches[where]
            if unsent and unsent[-1].produce_future is futures[-1]:
                append, timestamp = unsent[-1].records.append, time.time_ns() // 1_000_000
                while sent < len(values) and append(timestamp, key, values[sent], headers):
                    sent += 1
    return futures
