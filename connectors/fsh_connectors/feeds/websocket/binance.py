"""Binance spot and futures: depth, partial depth, bookTicker and trades."""

import re
from collections.abc import Iterator
from typing import Any

from fsh_connectors.feeds.websocket.decoder import Decoder
from fsh_connectors.feeds.websocket.updates import Trade, Update, epoch_time, identifier, level, levels, trade
from fsh_stream.messages import events as ev

_DEPTH, _TICKER = "depth", "bookTicker"
_PARTIAL = re.compile(r"([^@]+)@(depth\d{1,2})(@|$)")


def _time(data: dict[str, Any]) -> int | None:
    """The engine's time if there is one."""
    value = data.get("T", data.get("E"))
    return None if value is None else epoch_time(value)


class Binance(Decoder):
    MARKS = re.compile(rb'"e"\s*:\s*"depthUpdate"|"lastUpdateId"')
    REST_CHANNELS = (_DEPTH,)

    def parse(self, message: Any, named: str) -> Iterator[Update | Trade]:
        data = message.get("data") or message.get("result") or message
        if type(data) is not dict:
            return
        event, stream = data.get("e"), message.get("stream", "")
        partial, named = _PARTIAL.match(stream), stream.partition("@")[0].upper() or named
        if "lastUpdateId" in data:
            bids, asks = levels(data["bids"]), levels(data["asks"])
            if partial:
                yield Update("quote", partial[1].upper(), partial[2], _time(data), bids, asks)
            else:
                last = identifier(data["lastUpdateId"], '"lastUpdateId"')
                yield Update(
                    "rest_snapshot", data.get("symbol", named), _DEPTH, _time(data), bids, asks, id=last
                )
        elif event == "depthUpdate":
            update = Update("change", data["s"], _DEPTH, _time(data), levels(data["b"]), levels(data["a"]))
            if partial:
                update.kind, update.channel = "quote", partial[2]
            update.id = identifier(data["u"], '"u"')
            update.previous_id = (
                identifier(data["pu"], '"pu"') if "pu" in data else identifier(data["U"], '"U"') - 1
            )
            yield update
        elif event == _TICKER or (event is None and "u" in data and "B" in data):
            bid, ask = level(data["b"], data["B"]), level(data["a"], data["A"])
            yield Update("quote", data["s"], _TICKER, _time(data), [bid], [ask])
        elif event in ("trade", "aggTrade") and data.get("X", "MARKET") == "MARKET":
            yield trade(data["s"], _time(data), ev.BID if data["m"] else ev.ASK, data["p"], data["q"])

    def apply(self, update: Update) -> None:
        state = self.symbols.get(update.symbol)
        if state and update.channel == _TICKER != state.channel:  # it has each change, so it is preferred
            state.book = state.rest_snapshot = None
            state.held.clear()
        super().apply(update)
