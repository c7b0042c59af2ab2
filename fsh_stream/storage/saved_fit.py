"""The envelope of a saved fit, which a batch fit and a processor both open."""

import os

from fsh_stream.errors import CheckpointError, InputError
from fsh_stream.storage import envelope

KIND, VERSION = "saved fit", 2
_HEAD = 4096


def read_saved_fit(path: str | os.PathLike[str]) -> bytes:
    """The checked bytes of the file. A large file of another kind is refused unread."""
    try:
        with open(path, "rb") as file:
            data = file.read(_HEAD)
            if data.startswith(b"FSH"):
                data += file.read()
        envelope.unpack(data, KIND, VERSION)
    except CheckpointError as error:
        raise CheckpointError(f"{path}: {error}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None
    return data
