"""Files named by a URL, such as s3://bucket/day.parquet, through fsspec."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fsh_connectors.extras import require
from fsh_stream.errors import InputError

_SCHEME = re.compile(r"[a-z][a-z0-9+]+://", re.IGNORECASE)


def without_file_scheme(name: str | os.PathLike[str]) -> str:
    """
    >>> without_file_scheme("file:///data/day.csv")
    '/data/day.csv'
    """
    return os.fspath(name).removeprefix("file://")


def is_url(name: str | os.PathLike[str]) -> bool:
    return _SCHEME.match(os.fspath(name)) is not None


def absolute(name: str | os.PathLike[str]) -> str:
    """A name that means the same in another working folder."""
    name = without_file_scheme(name)
    return name.rstrip("/") if is_url(name) else os.path.abspath(name)


@contextmanager
def file_system(url: str | os.PathLike[str]) -> Iterator[tuple[Any, str]]:
    """The file system of a URL, and the path in it. A failure in the block names the URL."""
    require("fsspec", "dask", f"{url}: a URL")
    from fsspec.core import url_to_fs

    try:
        # Other machines write here too, so no listing may be remembered.
        yield url_to_fs(os.fspath(url), use_listings_cache=False)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{url}: no such file or folder") from None
    except Exception as error:  # each store's client has errors of its own
        raise InputError(f"{url}: {error}") from error
