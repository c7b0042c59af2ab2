"""How producers choose the partition of a key."""

import zlib
from collections.abc import Callable
from functools import lru_cache

from fsh_connectors.kafka.library import murmur2

HASHES: dict[str, Callable[[bytes], int]] = {
    "murmur2": lambda key: murmur2(key) & 0x7FFFFFFF,  # Java's client and kafka-python
    "crc32": zlib.crc32,  # librdkafka, and so confluent-kafka
}


@lru_cache(maxsize=1 << 16)
def partition_for(key: bytes | None, partitions: int, partitioner: str = "murmur2") -> int:
    """A record with no key goes to the first partition."""
    return HASHES[partitioner](key) % partitions if key else 0
