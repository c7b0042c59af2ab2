"""Creating missing topics, and checking those that exist."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from fsh_connectors.kafka.clients import MAX_REQUEST_BYTES, Clients, close_all
from fsh_connectors.kafka.diagnosis import BrokerError
from fsh_connectors.kafka.library import errors, kafka
from fsh_connectors.kafka.settings import ServiceSettings

_BROKERS_CHOICE = -1
_HEADER_ROOM = 65_536
# Kafka never compacts the segment it writes to, and a restore reads all that is not yet compacted.
_STATE_SETTINGS = {
    "cleanup.policy": "compact",
    "segment.bytes": 64 << 20,
    "segment.ms": 600_000,
    "min.cleanable.dirty.ratio": 0.2,
    "delete.retention.ms": 3_600_000,
}


class TopicInfo(NamedTuple):
    partitions: int
    max_bytes: int
    cleanup_policy: str


class ServiceTopics(NamedTuple):
    input: TopicInfo
    output: TopicInfo
    state: TopicInfo
    dead_letters: TopicInfo


class Topics:
    def __init__(self, clients: Clients, admin: Any) -> None:
        self._clients, self._admin = clients, admin

    def ensure(self, name: str, partitions: int | None, settings: Mapping[str, object] = {}) -> int:
        """Create the topic if it is missing. Gives its number of partitions."""
        return self._clients.with_timeout(lambda: self._ensure(name, partitions, settings))

    def _ensure(self, name: str, partitions: int | None, settings: Mapping[str, object]) -> int:
        code = errors.for_code(self._admin.describe_topics([name])[0]["error_code"])
        if issubclass(code, errors.AuthorizationError):
            raise code(name)
        if code is errors.UnknownTopicOrPartitionError:
            wanted = {
                "num_partitions": partitions or _BROKERS_CHOICE,
                "configs": {key: str(value) for key, value in settings.items()},
            }
            try:
                with suppress(errors.TopicAlreadyExistsError):  # another worker was first
                    self._admin.create_topics({name: wanted})
            except errors.BrokerResponseError as error:
                if error.retriable:
                    raise
                raise BrokerError(f"the topic {name} is missing and cannot be created: {error}") from None
        self._admin.wait_for_topics([name], self._clients.timeout_ms)
        return len(self._admin.describe_topics([name])[0]["partitions"])

    def describe(self, name: str, partitions: int | None, settings: Mapping[str, object] = {}) -> TopicInfo:
        """As `ensure`, with the settings that the service depends on."""
        count = self.ensure(name, partitions, settings)
        resource = kafka.admin.ConfigResource("topic", name)
        described = self._clients.with_timeout(
            lambda: self._admin.describe_configs([resource], config_filter="all")
        )
        found = described["topic"][name]
        if not found:
            raise errors.KafkaError(f"cannot read the settings of {name}; DescribeConfigs must be allowed")
        max_bytes = min(int(found["max.message.bytes"]["value"]), MAX_REQUEST_BYTES)
        return TopicInfo(count, max_bytes, found["cleanup.policy"]["value"])


@contextmanager
def open_topics(clients: Clients) -> Iterator[Topics]:
    admin = clients.admin()
    try:
        yield Topics(clients, admin)
    finally:
        close_all(admin.close)


def prepare_service_topics(topics: Topics, settings: ServiceSettings) -> ServiceTopics:
    source = topics.describe(settings.input_topic, settings.partitions)
    layout = ServiceTopics(
        source,
        topics.describe(settings.output_topic, source.partitions),
        topics.describe(settings.states, source.partitions, _STATE_SETTINGS),
        topics.describe(settings.dead_letters, 1, {"max.message.bytes": source.max_bytes + _HEADER_ROOM}),
    )
    if layout.state.partitions != source.partitions:
        raise BrokerError(
            f"{settings.input_topic} has {source.partitions} partitions and its state topic "
            f"{settings.states} has {layout.state.partitions}. Adding partitions moves symbols away from "
            "their state; start a new --group"
        )
    if layout.state.cleanup_policy != "compact":
        raise BrokerError(
            f"the state topic {settings.states} has cleanup.policy={layout.state.cleanup_policy}, "
            "under which state would expire; set it to compact"
        )
    return layout
