"""Prometheus metrics and the health route. No label holds text from a message."""

import json
import logging
import math
import socket
import threading
import time
from collections import Counter as Tally
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from weakref import WeakKeyDictionary

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from fsh_connectors.kafka.clients import Clients
from fsh_connectors.kafka.partition import Commit
from fsh_connectors.stream import SymbolStream
from fsh_stream.errors import ConfigError

_log = logging.getLogger(__name__)

DEFAULT_PORT = 9464
_UNHEALTHY_WAIT_SECONDS = 5.0
_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Metrics:
    def __init__(self, clients: Clients) -> None:
        self.phase = "connecting"
        self.totals: Tally[str] = Tally(messages=0, forecasts=0)
        self.dead_letters: Tally[str] = Tally()
        self.registry = CollectorRegistry()
        self._clients = clients
        ProcessCollector(registry=self.registry)
        ours: dict[str, Any] = {"namespace": "fsh", "registry": self.registry}
        counter, gauge = partial(Counter, **ours), partial(Gauge, **ours)
        histogram = partial(Histogram, buckets=_BUCKETS, **ours)
        self._messages = counter("messages", "Messages accepted and committed.")
        self._forecasts = counter("forecasts", "Forecasts committed, heartbeats included.")
        self._dead_letters = counter("dead_letters", "Records sent to the dead-letter topic.", ["reason"])
        self._reconnects = counter("reconnects", "Fresh starts from the last commit after a failure.")
        self._refit_counters = {
            "refits": counter("refits", "Refits that took effect."),
            "failed_refits": counter("failed_refits", "Refits that failed and left the last good model."),
            "refit_seconds": counter("refit_seconds", "Wall time spent in refits."),
        }
        self._lag = gauge("lag_records", "Input records not yet read.", ["partition"])
        self._symbols = gauge("symbols", "Symbols that this worker holds.")
        self._scored = gauge("scored_events", "Events scored so far, of the symbols held.")
        self._loglik = gauge("loglik", "Their log-likelihood in sum.")
        self._score = gauge("loglik_per_event", "Their log-likelihood per event.")
        self._takeover = gauge("takeover_seconds", "Time from the last assignment until it was served.")
        self._latency = histogram("latency_seconds", "From the oldest record's timestamp to its commit.")
        self._commit = histogram("commit_seconds", "Time that a transaction took.")
        self._partitions: set[int] = set()
        self._seen: WeakKeyDictionary[SymbolStream, dict[str, float]] = WeakKeyDictionary()
        self._restored = False

    def note_commits(self, commits: Sequence[Commit], seconds: float) -> None:
        self._commit.observe(seconds)
        for commit in commits:
            self._messages.inc(commit.messages)
            self._forecasts.inc(commit.forecasts)
            self.totals.update(messages=commit.messages, forecasts=commit.forecasts)
            for reason, count in commit.dead_letters.items():
                if reason not in self.dead_letters:
                    _log.warning(
                        "A record went to the dead-letter topic as %s. More are only counted.", reason
                    )
                self.dead_letters[reason] += count
                self._dead_letters.labels(reason).inc(count)
            if commit.oldest_timestamp is not None:
                self._latency.observe(max(0, time.time() - commit.oldest_timestamp / 1000))

    def note_reconnect(self) -> None:
        self._reconnects.inc()

    def note_takeover(self, seconds: float) -> None:
        self.phase, self._restored = "serving", True
        self._takeover.set(seconds)

    def note_state(self, lags: Mapping[int, int], streams: Sequence[SymbolStream]) -> None:
        for number in self._partitions - lags.keys():
            self._lag.remove(str(number))
        self._partitions = set(lags)
        for number, lag in lags.items():
            self._lag.labels(str(number)).set(lag)
        loglik = scored = 0
        for stream in streams:
            now = stream.processor.summary() | {"refit_seconds": stream.processor.refit_seconds}
            loglik, scored = loglik + now["loglik"], scored + now["scored_events"]
            # What a restored stream did in an earlier life is not counted again.
            before = self._seen.get(stream, now if self._restored else {})
            for name, counter in self._refit_counters.items():
                counter.inc(max(0, now[name] - before.get(name, 0)))
            self._seen[stream] = {name: now[name] for name in self._refit_counters}
        self._restored = False
        self._symbols.set(len(streams))
        self._scored.set(scored)
        self._loglik.set(loglik)
        self._score.set(loglik / scored if scored else math.nan)

    def health(self) -> tuple[bool, str]:
        if self._clients.waited > _UNHEALTHY_WAIT_SECONDS:
            return False, "waiting for the broker"
        return self.phase != "connecting", self.phase


class _Handler(BaseHTTPRequestHandler):
    timeout = 10

    def __init__(self, metrics: Metrics, *arguments: Any) -> None:
        self._metrics = metrics
        super().__init__(*arguments)

    def do_GET(self) -> None:
        route = self.path.partition("?")[0]
        if route == "/metrics":
            self._reply(HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self._metrics.registry))
        elif route == "/health":
            healthy, phase = self._metrics.health()
            status = HTTPStatus.OK if healthy else HTTPStatus.SERVICE_UNAVAILABLE
            self._reply(status, "application/json", json.dumps({"healthy": healthy, "phase": phase}).encode())
        else:
            self._reply(HTTPStatus.NOT_FOUND, "text/plain", b"The routes are /metrics and /health.\n")

    def _reply(self, status: HTTPStatus, content_type: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        pass


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, metrics: Metrics) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), partial(_Handler, metrics))

    def handle_error(self, *_: Any) -> None:
        """A scraper that hangs up is no news."""


def _listen(metrics: Metrics, host: str, port: int | None) -> _Server:
    try:
        return _Server(host, DEFAULT_PORT if port is None else port, metrics)
    except OSError as error:
        if port is None:  # most likely another worker on this machine
            return _listen(metrics, host, 0)
        raise ConfigError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None


@contextmanager
def serving(metrics: Metrics, host: str, port: int | None) -> Iterator[None]:
    with _listen(metrics, host, port) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://{f'[{host}]' if ':' in host else host}:{server.server_port}"
        _log.info("Metrics are at %s/metrics, health at %s/health.", address, address)
        try:
            yield
        finally:
            server.shutdown()
