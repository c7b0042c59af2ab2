"""kafka-python, imported quietly. Only this module relies on parts of it that are not documented."""

import logging
import warnings
from typing import Any, NamedTuple

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import kafka
    from kafka import errors
    from kafka.partitioner import murmur2

__all__ = ["errors", "kafka", "murmur2"]

logging.getLogger("kafka").addHandler(logging.NullHandler())


class LostConnection(NamedTuple):
    client_id: str
    error: Exception
    during_login: bool


def lost_connection(record: logging.LogRecord) -> LostConnection | None:
    """Read a line of kafka-python's log, the only place where it tells why a connection ended."""
    arguments: Any = record.args
    match arguments:
        case (link, Exception() as error) if hasattr(link, "init_future"):
            during_login = bool(link.broker_version and link.init_future.failed())
            return LostConnection(link.config["client_id"], error, during_login)
    return None
