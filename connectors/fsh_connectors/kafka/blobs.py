"""Named byte strings of any size in one partition of a compacted topic.

A blob is compressed and cut into records with the keys `NAME#0`, `NAME#1`, and so on.
"""

from collections import defaultdict
from collections.abc import Mapping

import zstandard

from fsh_stream.errors import CheckpointError, shown

MAX_CHUNK_BYTES = 900_000

Change = tuple[bytes, bytes | None]


class Blobs:
    """Turns writes into `changes`: records, with a tombstone for each chunk that is no longer needed."""

    def __init__(self, chunk_bytes: int = MAX_CHUNK_BYTES) -> None:
        self._chunk_bytes = min(chunk_bytes, MAX_CHUNK_BYTES)
        self._chunk_counts: dict[str, int] = {}
        self._changes: list[Change] = []

    def __contains__(self, name: str) -> bool:
        return name in self._chunk_counts

    def __len__(self) -> int:
        return len(self._chunk_counts)

    def load(self, records: Mapping[bytes, bytes]) -> dict[str, list[bytes]]:
        """Take up the live records of a partition. Gives each blob's chunks, for `join`."""
        found: dict[str, dict[int, bytes]] = defaultdict(dict)
        for key, value in records.items():
            name, _, index = key.decode("ascii", "replace").rpartition("#")
            if not (name and index.isdecimal() and len(index) < 10):
                raise CheckpointError(f"it holds a record that is not fsh-stream's: key {shown(key)}")
            found[name][int(index)] = value
        self._chunk_counts = {name: max(chunks) + 1 for name, chunks in found.items()}
        return {name: [chunks[index] for index in sorted(chunks)] for name, chunks in found.items()}

    def put(self, name: str, data: bytes) -> None:
        packed = zstandard.compress(data, 1)
        starts = range(0, len(packed), self._chunk_bytes)
        self._write(name, [packed[start : start + self._chunk_bytes] for start in starts])

    def delete(self, name: str) -> None:
        self._write(name, [])

    def _write(self, name: str, chunks: list[bytes]) -> None:
        stale = [None] * (self._chunk_counts.pop(name, 0) - len(chunks))
        for index, chunk in enumerate([*chunks, *stale]):
            self._changes.append((f"{name}#{index}".encode(), chunk))
        if chunks:
            self._chunk_counts[name] = len(chunks)

    def take_changes(self) -> list[Change]:
        changes, self._changes = self._changes, []
        return changes


def join(name: str, chunks: list[bytes]) -> bytes:
    try:
        return zstandard.ZstdDecompressor().decompressobj().decompress(b"".join(chunks))
    except zstandard.ZstdError as error:
        raise CheckpointError(f"{shown(name)} is damaged: {error}") from None
