"""Saved fits, as the commands read them."""

from typing import TYPE_CHECKING

from fsh_connectors.files import FilePath

if TYPE_CHECKING:
    from fsh_stream.batch.fitted import Fit


def read_fit(path: FilePath) -> "Fit":
    from fsh_stream.batch.fitted import Fit
    from fsh_stream.storage.saved_fit import read_saved_fit

    return Fit.from_bytes(read_saved_fit(path))
