"""Messages into a topic, keyed by symbol, at once or at the pace of their own times."""

import heapq
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import orjson

from fsh_connectors.kafka.clients import Clients, close_all, confirm, partition_for
from fsh_connectors.kafka.library import errors
from fsh_connectors.kafka.records import Symbol
from fsh_connectors.kafka.settings import PublishSettings
from fsh_connectors.kafka.topics import open_topics
from fsh_stream.messages import events as ev
from fsh_stream.messages.batch import Messages
from fsh_stream.units import SECOND

MAX_PAUSE_SECONDS = 60.0
_UNCONFIRMED = 10_000
_PIECE = 1_000

Message = dict[str, Any]


def _read_back(spool: IO[bytes], pieces: list[tuple[int, int, Messages]]) -> Iterator[Message]:
    for start, size, labels in pieces:
        spool.seek(start)
        yield from replace(labels, records=np.frombuffer(spool.read(size), ev.RECORD)).to_dicts()


def in_time_order(batches: Iterable[Messages]) -> Iterator[Message]:
    """Interleave the symbols by time, each in its own order. A feed may give them one after another."""
    with tempfile.TemporaryFile() as spool:
        pieces = defaultdict(list)
        for batch in batches:
            labels = replace(batch, records=ev.blank_records(0))
            for row in range(0, len(batch), _PIECE):
                data = batch.records[row : row + _PIECE].tobytes()
                pieces[batch.symbol].append((spool.tell(), len(data), labels))
                spool.write(data)
        symbols = (_read_back(spool, its_pieces) for its_pieces in pieces.values())
        yield from heapq.merge(*symbols, key=lambda message: message["ts"])


def paced(messages: Iterable[Message], speed: float) -> Iterator[Message]:
    """`speed` seconds of event time pass in one second. A night is cut to `MAX_PAUSE_SECONDS`."""
    due, newest = 0.0, None
    for message in messages:
        if newest is None:
            due, newest = time.monotonic(), message["ts"]
        if message["ts"] > newest:
            due += min((message["ts"] - newest) / SECOND / speed, MAX_PAUSE_SECONDS)
            newest = message["ts"]
            if (pause := due - time.monotonic()) > 0:
                time.sleep(pause)
        yield message


class Publisher:
    def __init__(self, settings: PublishSettings) -> None:
        self._settings, self._clients = settings, Clients(settings)
        self.confirmed: Counter[Symbol] = Counter()
        self._futures: list[Any] = []
        self._unconfirmed: Counter[Symbol] = Counter()

    def publish(self, batches: Iterable[Messages], on_progress: Callable[[], None] = lambda: None) -> None:
        """If reading the input fails, all that came before the failure is still delivered."""
        try:
            with open_topics(self._clients) as topics:
                partitions = topics.ensure(self._settings.topic, self._settings.partitions)
            producer = self._clients.producer(linger_ms=5 if self._settings.speed else 50)
            try:
                self._send_all(producer, partitions, self._messages(batches), on_progress)
            finally:
                close_all(producer.close)
        except errors.KafkaError as error:
            raise self._clients.explain(error) from None

    def _messages(self, batches: Iterable[Messages]) -> Iterator[Message]:
        if self._settings.speed:
            return paced(in_time_order(batches), self._settings.speed)
        return (message for batch in batches for message in batch.to_dicts())

    def _send_all(
        self, producer: Any, partitions: int, messages: Iterator[Message], on_progress: Callable[[], None]
    ) -> None:
        topic, last_confirmed = self._settings.topic, time.monotonic()
        try:
            for message in messages:
                symbol = message.get("symbol")
                key = None if symbol is None else symbol.encode()
                value = orjson.dumps(message)
                self._futures.append(producer.send(topic, value, key, None, partition_for(key, partitions)))
                self._unconfirmed[symbol] += 1
                if len(self._futures) >= _UNCONFIRMED or time.monotonic() - last_confirmed > 1:
                    self._confirm(producer)
                    on_progress()
                    last_confirmed = time.monotonic()
        finally:
            self._confirm(producer)

    def _confirm(self, producer: Any) -> None:
        futures, counts = self._futures, self._unconfirmed
        self._futures, self._unconfirmed = [], Counter()
        if futures:
            self._clients.with_timeout(partial(confirm, producer, futures))
            self.confirmed += counts
