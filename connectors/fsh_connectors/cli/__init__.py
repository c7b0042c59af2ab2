"""The `fsh-stream` command line. A command is the function of its name in the module of its name."""

from fsh_connectors.cli.app import main

__all__ = ["main"]
