"""Kafka records: from an input record to a checked message, or to a dead letter."""

import re
from codecs import BOM_UTF8
from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import orjson

from fsh_stream.errors import MessageError, shown
from fsh_stream.messages.single import Fields, encode, read_text

MAX_NESTING = 16
# What a batch of one record takes beside its key, value and headers, with room to spare.
RECORD_OVERHEAD = 512
_TEXT = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[\[\]{}]")
_LIST, _OBJECT = b"[{"
_KEY_KEPT = 1_024

Symbol = str | None


class Incoming(NamedTuple):
    """What the service uses of a consumed record. kafka-python's own records have these fields too."""

    offset: int
    timestamp: int  # in milliseconds
    key: bytes | None
    value: bytes | None


class Outgoing(NamedTuple):
    topic: str
    partition: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]] | None = None


Arrival = tuple[Fields, Incoming]
Refusal = tuple[Incoming, MessageError]


def _is_too_deep(value: bytes) -> bool:
    if value.count(_LIST) + value.count(_OBJECT) <= MAX_NESTING:
        return False
    brackets = _BRACKET.findall(_TEXT.sub(b"", value))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0) > MAX_NESTING


def _key_text(key: bytes) -> str:
    try:
        return key.decode()
    except UnicodeDecodeError:
        raise MessageError("malformed", "the message has no symbol, and the key is not UTF-8 text") from None


class Decoder:
    """Reads the records of one partition of a topic with `partitions` of them."""

    def __init__(self, partition: int, partitions: int, max_bytes: int) -> None:
        self._partition, self._keyed, self._max_bytes = partition, partitions > 1, max_bytes

    def decode(self, records: Iterable[Incoming]) -> tuple[dict[Symbol, list[Arrival]], list[Refusal]]:
        """Each symbol's messages in order of arrival, and the records that hold none."""
        arrivals: dict[Symbol, list[Arrival]] = defaultdict(list)
        refusals: list[Refusal] = []
        symbols: dict[tuple[object, bytes | None], Symbol] = {}
        for record in records:
            try:
                message = self._parse(record.value)
                fields = encode(message)
                named = message.get("symbol")
                if type(named) is not str or (symbol := symbols.get((named, record.key))) is None:
                    symbol = self._symbol(named, record.key)
                    symbols[named, record.key] = symbol
                arrivals[symbol].append((fields, record))
            except MessageError as error:
                refusals.append((record, error))
        return arrivals, refusals

    def _parse(self, value: bytes | None) -> dict[str, object]:
        if not value:
            raise MessageError("undecodable", "the record has no value")
        if len(value) > self._max_bytes:
            cause = f"the value has {len(value):,} bytes; the limit is {self._max_bytes:,}"
            raise MessageError("oversize", cause)
        if (_LIST in value or value.rfind(_OBJECT) > 0) and _is_too_deep(value):
            raise MessageError("too_deep", f"the value is nested deeper than the limit of {MAX_NESTING}")
        try:
            return orjson.loads(value.removeprefix(BOM_UTF8))
        except orjson.JSONDecodeError as error:
            raise MessageError("undecodable", f"the value is not JSON: {error}") from None

    def _symbol(self, named: object, key: bytes | None) -> Symbol:
        if named is None and key:
            return read_text(_key_text(key), "the key")
        symbol = None if named is None else read_text(named, "symbol")
        # Under another key a symbol would spread over partitions, and each part get a model of its own.
        if self._keyed and (key != symbol.encode() if symbol else self._partition != 0):
            cause = f"the key is {shown(key)} and the symbol {shown(symbol)}; key each record by its symbol"
            raise MessageError("wrong_key", cause)
        return symbol


def dead_letter(
    refusal: Refusal, origin: tuple[str, int], topic: str, partitions: int, max_bytes: int
) -> Outgoing:
    """The record as it came, with its origin and the reason in headers. Cut only if the topic demands it."""
    record, error = refusal
    facts = {
        "topic": origin[0],
        "partition": origin[1],
        "offset": record.offset,
        "timestamp": record.timestamp,
        "reason": error.reason,
        "cause": error.cause,
    }
    headers = [(name, str(fact).encode(errors="backslashreplace")) for name, fact in facts.items()]
    key, value = record.key, record.value
    room = max_bytes - RECORD_OVERHEAD - sum(len(name) + len(text) for name, text in headers)
    if len(key or b"") + len(value or b"") > room:
        headers.append(("cut_from_bytes", b"%d" % (len(key or b"") + len(value or b""))))
        key = key and key[:_KEY_KEPT]
        value = value and value[: max(0, room - len(key or b""))]
    if key is None and value is None:
        value = b""  # kafka-python sends no record without both
    return Outgoing(topic, origin[1] % partitions, key, value, headers)
