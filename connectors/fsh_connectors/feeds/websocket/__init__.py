"""Exchanges' websocket messages, decoded one at a time into quotes, trades, halts and resumptions."""

from collections.abc import Callable

from fsh_connectors.feeds.websocket.binance import Binance
from fsh_connectors.feeds.websocket.bybit import Bybit
from fsh_connectors.feeds.websocket.coinbase import Coinbase
from fsh_connectors.feeds.websocket.decoder import Decoder
from fsh_connectors.feeds.websocket.hyperliquid import Hyperliquid
from fsh_connectors.feeds.websocket.kraken import Kraken
from fsh_connectors.feeds.websocket.okx import Okx

DECODERS: dict[str, type[Decoder]] = {
    "binance": Binance,
    "bybit": Bybit,
    "coinbase": Coinbase,
    "hyperliquid": Hyperliquid,
    "kraken": Kraken,
    "okx": Okx,
}
VENDORS = tuple(DECODERS)


def decoder_for(vendor: str, warn: Callable[[str], None], whole_connection: bool = True) -> Decoder:
    """A new decoder for one of `VENDORS`. The other arguments are those of `Decoder`."""
    return DECODERS[vendor](warn, whole_connection)
