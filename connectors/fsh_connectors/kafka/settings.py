"""How to reach the broker, and the options of the service. docs/operations.md explains each."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from fsh_connectors.feeds.websocket import VENDORS
from fsh_stream.config import Options
from fsh_stream.errors import ConfigError, shown
from fsh_stream.units import SECOND, parse_duration

ENVIRONMENT_PREFIX = "FSH_KAFKA_"
_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})")
_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")


def _addresses(value: Any) -> str:
    parts = [str(part).strip() for part in (value if isinstance(value, list) else str(value).split(","))]
    matches = [_ADDRESS.fullmatch(part) for part in parts]
    if not parts or not all(match and 0 < int(match[1]) < 2**16 for match in matches):
        # The value is not repeated: a mistaken URL may hold a password.
        raise ValueError("write HOST:PORT, with commas between several")
    return ",".join(parts)


def _topic(name: str) -> str:
    if not _TOPIC.fullmatch(name):
        raise ValueError(f"{shown(name)} is no topic name: use up to 249 letters, digits, '.', '_' and '-'")
    return name


def _seconds(value: Any) -> float:
    seconds = parse_duration(str(value)) / SECOND
    if seconds < 0.001:
        raise ValueError("must be 1ms or longer")
    return seconds


def _url(value: str) -> str:
    if not re.fullmatch(r"https?://[^\s@/]+(/\S*)?", value):
        raise ValueError("write http://HOST:PORT or https://HOST:PORT, with any path and with no login")
    return value


def _format(name: str) -> str:
    if name.lower() not in (choices := ("messages", *VENDORS)):
        raise ValueError(f"{shown(name)} is none of {', '.join(choices)}")
    return name.lower()


def _upper(value: Any) -> Any:
    return value.upper() if isinstance(value, str) else value


Topic = Annotated[str, AfterValidator(_topic)]
Url = Annotated[str, AfterValidator(_url)]
Partitioner = Literal["murmur2", "crc32"]
Seconds = Annotated[float, BeforeValidator(_seconds)]
SecondsOrNever = Annotated[
    float | None, BeforeValidator(lambda value: None if value == "never" else _seconds(value))
]
Protocol = Annotated[Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"], BeforeValidator(_upper)]
Mechanism = Annotated[
    Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"], BeforeValidator(_upper)
]


class Connection(Options):
    """Durations are given as text, such as 30s, and held as seconds."""

    bootstrap: Annotated[str, BeforeValidator(_addresses)]
    broker_timeout: Annotated[Seconds, Field(ge=1, le=3_600)] = 30.0
    partitions: Annotated[int, Field(ge=1, le=10_000)] | None = None
    replication_factor: Annotated[int, Field(ge=1, le=100)] | None = None
    security_protocol: Protocol = "PLAINTEXT"
    sasl_mechanism: Mechanism = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    sasl_oauth_token_url: Url | None = None
    sasl_oauth_token_file: str | None = None
    sasl_oauth_scope: str | None = None
    sasl_oauth_extensions: (
        Annotated[str, Field(pattern=r"^ *[A-Za-z]+=[^,]+(, *[A-Za-z]+=[^,]+)*$")] | None
    ) = None
    ssl_cafile: str | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_key_password: SecretStr | None = None

    @property
    def uses_sasl(self) -> bool:
        return self.security_protocol.startswith("SASL")

    @property
    def uses_oauth(self) -> bool:
        return self.uses_sasl and self.sasl_mechanism == "OAUTHBEARER"

    @property
    def uses_tls(self) -> bool:
        return self.security_protocol.endswith("SSL")

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        if bool(self.sasl_oauth_token_url) + bool(self.sasl_oauth_token_file) != self.uses_oauth:
            raise ValueError(
                "sasl_mechanism OAUTHBEARER goes with a SASL security_protocol and with one of "
                "sasl_oauth_token_url and sasl_oauth_token_file"
            )
        if self.uses_sasl and not (self.sasl_oauth_token_file or (self.sasl_username and self.sasl_password)):
            raise ValueError(
                f"{self.security_protocol} needs sasl_username and sasl_password; "
                f"set {ENVIRONMENT_PREFIX}SASL_USERNAME and {ENVIRONMENT_PREFIX}SASL_PASSWORD"
            )
        if not self.uses_sasl and (self.sasl_username or self.sasl_password):
            raise ValueError("a SASL login needs security_protocol SASL_SSL or SASL_PLAINTEXT")
        if not self.uses_tls and (self.ssl_cafile or self.ssl_certfile or self.ssl_keyfile):
            raise ValueError("certificates need security_protocol SSL or SASL_SSL")
        if self.ssl_keyfile and not self.ssl_certfile:
            raise ValueError("ssl_keyfile needs ssl_certfile")
        return self

    @classmethod
    def gather(cls, flags: Mapping[str, Any], table: Mapping[str, Any]) -> Self:
        """From flags, then the environment, then the [kafka] table of the config file."""
        written = {key.replace("-", "_"): value for key, value in table.items()}
        for_others = (ServiceSettings.model_fields | PublishSettings.model_fields).keys() - cls.model_fields
        options = {name: value for name, value in written.items() if name not in for_others}
        for name, field in cls.model_fields.items():
            if flags.get(name) is not None:
                options[name] = flags[name]
            elif value := os.environ.get(ENVIRONMENT_PREFIX + name.upper()):
                options[name] = value
            elif field.is_required() and name not in options:
                raise ConfigError(f"--{name.replace('_', '-')} is missing")
        return cls(**options)


class PublishSettings(Connection):
    topic: Topic
    speed: Annotated[float, Field(gt=0)] | None = None
    partitioner: Partitioner = "murmur2"
    batch: Annotated[int, Field(ge=1, le=100_000)] = 1


class ServiceSettings(Connection):
    input_topic: Topic
    output_topic: Topic
    group: Annotated[str, Field(pattern=r"^[ -~]+$", max_length=200)]
    state_topic: Topic | None = None
    dead_letter_topic: Topic | None = None
    exit_when_idle: SecondsOrNever = None
    heartbeat: SecondsOrNever = None
    commit_every: Annotated[Seconds, Field(le=10)] = 0.02
    session_timeout: Annotated[Seconds, Field(ge=1, le=600)] = 6.0
    max_ahead: SecondsOrNever = 60.0
    max_record_bytes: Annotated[int, Field(ge=100, le=16 << 20)] | None = None
    max_symbols: Annotated[int, Field(ge=1)] = 1_000
    retire_after: SecondsOrNever = None
    change_options: bool = False
    repartition: Partitioner | None = None
    format: Annotated[str, AfterValidator(_format)] | None = None
    schema_registry: Url | None = None
    schema_registry_username: str | None = None
    schema_registry_password: SecretStr | None = None
    schema_registry_cafile: str | None = None
    metrics_host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    metrics_port: Annotated[int, Field(ge=0, lt=2**16)] | None = None

    @property
    def vendor(self) -> str | None:
        return None if self.format == "messages" else self.format

    @property
    def states(self) -> str:
        """The state topic's name."""
        return self.state_topic or f"{re.sub(r'[^A-Za-z0-9._-]', '-', self.group)}-{self.input_topic}-state"

    @property
    def dead_letters(self) -> str:
        """The dead-letter topic's name."""
        return self.dead_letter_topic or f"{self.output_topic}-dead-letters"

    @model_validator(mode="after")
    def _check_service(self) -> Self:
        if len({self.input_topic, self.output_topic, _topic(self.states), _topic(self.dead_letters)}) < 4:
            raise ValueError("the input, output, state and dead-letter topics must all differ")
        if self.vendor and self.schema_registry:
            raise ValueError("a vendor's format cannot come through a schema registry")
        if bool(self.schema_registry_username) != bool(self.schema_registry_password):
            raise ValueError("schema_registry_username and schema_registry_password go together")
        return self
