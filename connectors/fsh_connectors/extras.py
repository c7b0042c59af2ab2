"""Packages that only an extra installs."""

from importlib.util import find_spec

from fsh_stream.errors import InputError


def require(module: str, extra: str, purpose: str) -> None:
    """Say which extra to install if `module` is missing."""
    if find_spec(module) is None:
        raise InputError(f"{purpose} needs the extra `{extra}`: pip install 'fsh-stream[{extra}]'")
