"""How producers choose the partition of a key."""

import zlib
from collections.abc import Callable
from functools import lru_cache

from fsh_connectors.kafka.library import murmur2
from fsh_stream.errors import MessageError, shown

HASHES: dict[str, Callable[[bytes], int]] = {
    "murmur2": lambda key: murmur2(key) & 0x7FFFFFFF,  # Java's client and kafka-python
    "crc32": zlib.crc32,  # librdkafka, and so confluent-kafka
}


@lru_cache(maxsize=1 << 16)
def partition_for(key: bytes | None, partitions: int, partitioner: str = "murmur2") -> int:
    """A record with no key goes to the first partition."""
    return HASHES[partitioner](key) % partitions if key else 0


def wrong_partition(key: bytes, number: int, owner: int, partitions: int) -> MessageError:
    """Why a record in partition `number` is refused, and the cure."""
    here, there = (
        next((name for name in HASHES if partition_for(key, partitions, name) == place), None)
        for place in (number, owner)
    )
    cause = (
        f"{shown(key.decode(errors='replace'))} has its model in partition {owner} "
        f"({there or 'no known'} partitioner), and this record is in {number} "
        f"({here or 'no known'} partitioner). Give all producers one partitioner: in librdkafka "
        "partitioner=murmur2_random agrees with Java and `publish`, and `publish --partitioner crc32` "
        "with librdkafka's default"
    )
    if here:
        cause += f". Or stop the workers and move the models with `serve --repartition {here}`"
    return MessageError("wrong_partition", cause)
