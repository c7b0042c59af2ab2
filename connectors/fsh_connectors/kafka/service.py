"""The service: stay in the group, and start over from the last commit whenever something fails."""

import logging
import time
from contextlib import suppress

from fsh_connectors.kafka.clients import Clients, Stopped, is_permanent
from fsh_connectors.kafka.library import errors
from fsh_connectors.kafka.member import Member
from fsh_connectors.kafka.metrics import Metrics
from fsh_connectors.kafka.partition import Partition
from fsh_connectors.kafka.routes import serving
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_connectors.kafka.state import StateOptions
from fsh_connectors.kafka.topics import open_topics, prepare_service_topics
from fsh_connectors.stream import SymbolStream
from fsh_stream.config import Config
from fsh_stream.errors import InputError
from fsh_stream.market import simulated_market
from fsh_stream.model.posterior import Posterior

_log = logging.getLogger(__name__)

_ATTEMPTS = 5
_WARM_UP_EVENTS = 500


def _warm_up(config: Config) -> None:
    """Load or compile the kernels before joining, so that no partition waits for them."""
    with suppress(InputError):  # the options may be those of an event stream
        stream = SymbolStream(config.model_copy(update={"every": "event"}), None)
        stream.push(simulated_market(_WARM_UP_EVENTS), lambda table: None)


class Service:
    def __init__(
        self, settings: ServiceSettings, config: Config, allow_late_ns: int, start: Posterior | None = None
    ) -> None:
        self._settings = settings
        self._options = StateOptions(config, allow_late_ns, settings.group, settings.input_topic, start)
        self._clients = Clients(settings)
        self._partitions: dict[int, Partition] = {}
        self._warm = False
        self._failures = 0  # in a row, with no progress between them
        self.metrics = Metrics(self._clients)

    def stop(self) -> None:
        """Finish the commit under way and leave the group. Safe in a signal handler."""
        self._clients.stopping = True

    def run(self) -> None:
        with (
            serving(self.metrics, self._settings.metrics_host, self._settings.metrics_port),
            suppress(Stopped),
        ):
            while not self._clients.stopping:
                try:
                    return self._attempt()
                except errors.KafkaError as error:
                    self._failures += 1
                    if is_permanent(error) or self._failures >= _ATTEMPTS:
                        raise self._clients.explain(error) from None
                    self.metrics.note_reconnect()
                    _log.warning("Starting again from the last commit, after %s", error)
                    time.sleep(0.2 * self._failures)

    def _attempt(self) -> None:
        self.metrics.phase = "connecting"
        with open_topics(self._clients) as topics:
            layout = prepare_service_topics(topics, self._settings)
        self.metrics.phase = "joining"
        if not self._warm:
            _warm_up(self._options.config)
            self._warm = True
        member = Member(self._clients, self._settings, self._options, layout, self.metrics, self._partitions)
        try:
            member.run()
        finally:
            if member.made_progress:
                self._failures = 0
            member.close()
