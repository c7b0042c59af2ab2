"""Bytes that wait on disk, so that a long queue takes no memory."""

import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import partial

_FILE_BYTES = 1 << 26


class _Scratch:
    """A file with no name, which goes when the last thing in it is let go."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.size = 0
        weakref.finalize(self, self.file.close)


class Shelf:
    """Any thread may use it.

    >>> take = Shelf().put(b"later")
    >>> take()
    b'later'
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._newest: _Scratch | None = None

    def put(self, data: bytes) -> Callable[[], bytes]:
        with self._lock:
            if self._newest is None or self._newest.size >= _FILE_BYTES:
                self._newest = _Scratch()
            scratch, start = self._newest, self._newest.size
            scratch.file.seek(start)
            scratch.size += scratch.file.write(data)
            scratch.file.flush()
        return partial(self._take, scratch, start, len(data))

    def _take(self, scratch: _Scratch, start: int, length: int) -> bytes:
        with self._lock:
            scratch.file.seek(start)
            return scratch.file.read(length)
