"""kafka-python's clients, made so that no call blocks for ever and every failure is explained."""

import logging
import ssl
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar

from fsh_connectors.kafka.settings import Connection
from fsh_stream.errors import ConfigError, InputError

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import kafka
    from kafka import errors
    from kafka.partitioner import murmur2

Result = TypeVar("Result")

MAX_REQUEST_BYTES = 16 << 20
_STOP_GRACE_SECONDS = 5.0
_CLOSE_SECONDS = 3.0
_TICK_SECONDS = 0.1
_LOGIN_ERRORS = (
    errors.SaslAuthenticationFailedError,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
)
_LASTING_ERRORS = (
    *_LOGIN_ERRORS,
    errors.AuthorizationError,
    errors.InvalidSessionTimeoutError,
    errors.InconsistentGroupProtocolError,
    errors.MessageSizeTooLargeError,
    errors.UnsupportedCodecError,
    errors.UnsupportedVersionError,
)


class BrokerError(InputError):
    """The broker is away or refuses, and trying again will not help."""


class Stopped(Exception):
    """A stop was asked for, and the work under way cannot be finished in time."""


class _Hidden(str):
    """kafka-python logs its options at debug level."""

    def __repr__(self) -> str:
        return "'**********'"


class _ConnectionFailures(logging.Handler):
    """kafka-python only logs why a connection failed, then raises a bare time-out."""

    last: str | None = None

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if text.startswith("Connection failed: "):
            self.last = text.removeprefix("Connection failed: ").replace("KafkaConnectionError: ", "")


_failures = _ConnectionFailures(logging.ERROR)
logging.getLogger("kafka").addHandler(_failures)


@lru_cache(maxsize=1 << 16)
def partition_for(key: bytes | None, partitions: int) -> int:
    """The partition that Kafka's own producers choose for a key; the first for no key."""
    return 0 if key is None else int(murmur2(key) & 0x7FFFFFFF) % partitions


def _tls_context(connection: Connection) -> ssl.SSLContext:
    password = connection.ssl_key_password.get_secret_value() if connection.ssl_key_password else ""
    files = f"ssl_cafile {connection.ssl_cafile}"
    try:
        context = ssl.create_default_context(cafile=connection.ssl_cafile)
        if connection.ssl_certfile:
            files = f"ssl_certfile {connection.ssl_certfile} with its key and ssl_key_password"
            context.load_cert_chain(connection.ssl_certfile, connection.ssl_keyfile, password)
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot use {files}: {getattr(error, 'strerror', None) or error}") from None
    return context


class Clients:
    """Makes the clients of one connection, and bounds the time of their calls."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.stopping = False  # a plain flag, since a signal handler sets it
        self.waited = 0.0  # seconds that the call under way has taken
        self.timeout_ms = int(connection.broker_timeout * 1000)
        self._options: dict[str, Any] = {
            "bootstrap_servers": connection.bootstrap.split(","),
            "client_id": "fsh-stream",
            "security_protocol": connection.security_protocol,
            "bootstrap_timeout_ms": self.timeout_ms,
            "reconnect_backoff_max_ms": 1_000,
        }
        if connection.uses_tls:
            self._options["ssl_context"] = _tls_context(connection)
        if connection.sasl_password:
            self._options |= {
                "sasl_mechanism": connection.sasl_mechanism,
                "sasl_plain_username": connection.sasl_username,
                "sasl_plain_password": _Hidden(connection.sasl_password.get_secret_value()),
            }
        _failures.last = None

    def bounded(self, call: Callable[[], Result]) -> Result:
        """Give up on a call after `broker_timeout`. Some of kafka-python's have no limit of their own.

        Time is counted in ticks, so a pause of this process is not held against the broker.
        """
        outcome: dict[str, Any] = {}

        def run() -> None:
            try:
                outcome["result"] = call()
            except Exception as error:
                outcome["error"] = error

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            while True:
                thread.join(_TICK_SECONDS)
                if not thread.is_alive():
                    break
                self.waited += _TICK_SECONDS
                if self.stopping and self.waited > _STOP_GRACE_SECONDS:
                    raise Stopped
                if self.waited > self.connection.broker_timeout + 1:
                    raise errors.KafkaTimeoutError(f"no answer for {self.connection.broker_timeout:g}s")
        finally:
            self.waited = 0.0
        if "error" in outcome:
            raise outcome["error"]
        return outcome["result"]

    def admin(self) -> Any:
        return self.bounded(lambda: kafka.KafkaAdminClient(**self._options))

    def consumer(self, **options: Any) -> Any:
        """Reads committed records only, and never moves to another offset by itself."""
        defaults = {
            "isolation_level": "read_committed",
            "auto_offset_reset": "none",
            "enable_auto_commit": False,
            "allow_auto_create_topics": False,
            "metrics_enabled": False,
            "fetch_max_wait_ms": 100,
        }
        return self.bounded(lambda: kafka.KafkaConsumer(**(self._options | defaults | options)))

    def producer(self, **options: Any) -> Any:
        defaults = {
            "enable_idempotence": True,
            "allow_auto_create_topics": False,
            "metrics_enabled": False,
            "batch_size": 512 << 10,
            "max_request_size": MAX_REQUEST_BYTES,
            "max_block_ms": self.timeout_ms,
        }
        return self.bounded(lambda: kafka.KafkaProducer(**(self._options | defaults | options)))

    def explain(self, error: Exception) -> BrokerError:
        connection = self.connection
        broker = f"the broker at {connection.bootstrap}"
        if isinstance(error, _LOGIN_ERRORS):
            text = (
                f"{broker} refused the {connection.sasl_mechanism} login of {connection.sasl_username!r}: "
                f"check the user name, the password and sasl_mechanism ({error})"
            )
        elif isinstance(error, errors.KafkaTimeoutError | errors.KafkaConnectionError):
            text = (
                f"cannot reach {broker} over {connection.security_protocol} "
                f"within {connection.broker_timeout:g}s ({_failures.last or error})"
            )
        else:
            text = f"{broker} refuses: {error}"
        return BrokerError(text)


def is_lasting(error: Exception) -> bool:
    """Whether connecting again would meet the same error."""
    return isinstance(error, _LASTING_ERRORS)


def close_all(*closers: Callable[[], object]) -> None:
    """Close clients side by side, and leave behind any that still waits for the broker."""

    def close(closer: Callable[[], object]) -> None:
        with suppress(Exception):
            closer()

    threads = [threading.Thread(target=close, args=(closer,), daemon=True) for closer in closers]
    for thread in threads:
        thread.start()
    deadline = time.monotonic() + _CLOSE_SECONDS
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))


def confirm(producer: Any, futures: list[Any]) -> None:
    """Wait until the broker has all these records, and raise the first failure."""
    producer.flush()
    for future in futures:
        if not future.succeeded():
            future.get()
