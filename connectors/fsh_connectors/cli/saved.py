"""Saved fits, as the commands read them."""

from typing import TYPE_CHECKING

from fsh_connectors.files import FilePath
from fsh_stream.errors import CheckpointError

if TYPE_CHECKING:
    from fsh_stream.batch.fitted import Fit

_HEAD = 4096


def read_fit(path: FilePath) -> "Fit":
    from fsh_stream.batch.fitted import Fit

    with open(path, "rb") as file:
        data = file.read(_HEAD)
        if data.startswith(b"FSH"):  # a large file of another kind is refused unread
            data += file.read()
    try:
        return Fit.from_bytes(data)
    except CheckpointError as error:
        raise CheckpointError(f"{path}: {error}") from None
