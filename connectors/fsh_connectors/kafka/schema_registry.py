"""Values framed by a schema registry: a zero byte, a schema's id in four bytes, then Avro or JSON."""

import time
from typing import Any

from fsh_connectors.extras import require
from fsh_connectors.kafka.decoding import parse_json
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_stream.errors import InputError, MessageError
from fsh_stream.messages.events import QUOTE_FIELDS

_FRAME_BYTES = 5
_NOT_FOUND_CODES = (40401, 40402, 40403)  # a bare 404 means a wrong address, not an unknown schema
_UNKNOWN_FOR_SECONDS = 10


def _without_unused_quote(message: Any) -> Any:
    """An Avro record has every field of its schema, so an event may carry a quote of nulls."""
    if type(message) is dict and message.get("type") is not None:
        return {
            name: value for name, value in message.items() if value is not None or name not in QUOTE_FIELDS
        }
    return message


class SchemaRegistry:
    """A registry that is away stops the worker: the records are sound, and must not become dead letters."""

    def __init__(self, settings: ServiceSettings) -> None:
        for module in ("confluent_kafka", "fastavro"):
            require(module, "registry", "--schema-registry")
        from confluent_kafka.schema_registry import SchemaRegistryClient
        from confluent_kafka.schema_registry.avro import AvroDeserializer

        self._url = settings.schema_registry
        options: dict[str, Any] = {"url": self._url, "timeout": settings.broker_timeout}
        if password := settings.schema_registry_password:
            options["basic.auth.user.info"] = (
                f"{settings.schema_registry_username}:{password.get_secret_value()}"
            )
        if settings.schema_registry_cafile:
            options["ssl.ca.location"] = settings.schema_registry_cafile
        try:
            self._client = SchemaRegistryClient(options)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot use the schema registry at {self._url}: {error}") from None
        self._avro = AvroDeserializer(self._client)
        self._types: dict[int, str] = {}
        self._unknown_until: dict[int, float] = {}

    def _type_of(self, schema_id: int) -> str | None:
        if schema_id not in self._types and time.monotonic() >= self._unknown_until.get(schema_id, 0):
            try:
                self._types[schema_id] = self._client.get_schema(schema_id).schema_type or "AVRO"
            except Exception as error:  # the client passes on those of its HTTP library
                if getattr(error, "error_code", None) not in _NOT_FOUND_CODES:
                    raise InputError(f"cannot ask the schema registry at {self._url}: {error}") from None
                self._unknown_until[schema_id] = time.monotonic() + _UNKNOWN_FOR_SECONDS
        return self._types.get(schema_id)

    def unframe(self, value: bytes) -> Any:
        if len(value) <= _FRAME_BYTES:
            raise MessageError("undecodable", "the value is too short for a schema registry's framing")
        schema_id = int.from_bytes(value[1:_FRAME_BYTES])
        kind = self._type_of(schema_id)
        if kind == "JSON":
            return parse_json(value[_FRAME_BYTES:])
        if kind != "AVRO":
            cause = f"is {kind}, and only Avro and JSON are read" if kind else "is not in the registry"
            raise MessageError("undecodable", f"the schema {schema_id} {cause}")
        try:
            content = self._avro(value)
        except Exception as error:  # damaged Avro fails in many ways
            if type(error).__module__.startswith("httpx") or hasattr(error, "http_status_code"):
                raise InputError(f"cannot ask the schema registry at {self._url}: {error}") from None
            cause = f"the value does not fit the Avro schema {schema_id}: {error!r:.200}"
            raise MessageError("undecodable", cause) from None
        if type(content) is list:
            return list(map(_without_unused_quote, content))
        return _without_unused_quote(content)
