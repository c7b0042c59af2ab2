"""The usual names of columns, and the unit of a time since 1970. Files and frames share these rules."""

import re
import unicodedata

from fsh_stream.units import NANOSECONDS, SECOND, TIME_LIMIT

EPOCHS = (1e8 * SECOND, TIME_LIMIT)  # 1973 to 2116
# 2004 to 2039. An integer `ts` is nanoseconds from any origin, unless another unit puts it in these years.
RECENT_EPOCHS = (1.1e9 * SECOND, 2.2e9 * SECOND)

_UNIT = re.compile(
    r"(.+?)[\s_(\[]+(?:in[\s_])?(ns|us|μs|ms|s|sec|secs|seconds|days|nanos|micros|millis)[)\]]?"
)
_UNIT_WORDS = {"μs": "us", "nanos": "ns", "micros": "us", "millis": "ms", "days": "d"}


def _of_side(side: str, words: str) -> tuple[str, ...]:
    prefixes = ("bid", "bestbid", "b") if side == "bid" else ("ask", "bestask", "offer", "ofr", "a")
    names = [
        prefix + word + level
        for level in ("", "1", "0", "00", "01")
        for prefix in prefixes
        for word in words.split(",")
    ]
    names += [f"{side}{level}{word}" for level in ("1", "s0") for word in words.split(",")]
    # Too short to be sure of: "a" may be anything, and "as" is an ask size only beside the others.
    return tuple(name for name in dict.fromkeys(names) if name not in ("a", "b", "a0", "b0", "a00", "b00"))


# The most likely name comes first.
ALIASES: dict[str, tuple[str, ...]] = {
    "time": (
        *("ts", "time", "timestamp", "tsevent", "transactiontime", "transacttime", "datetime", "eventtime"),
        *("exchangetime", "exchangetimestamp", "exchts", "siptimestamp", "quotetime", "origintime"),
        *("timeutc", "timestamputc", "datetimeutc", "utc", "epoch", "unixtime", "timem", "times", "t"),
        *("seconds", "tsrecv", "localtimestamp", "localts", "date"),
    ),
    "date": ("date", "tradedate", "day"),
    "symbol": ("symbol", "ticker", "sym", "instrument", "symroot", "instrumentid", "ric", "pair"),
    "type": ("type", "eventtype", "event", "eventname", "kind", "mark", "label", "category"),
    "state": ("state", "regime"),
    "bid_price": _of_side("bid", "price,px,prc,p,"),
    "bid_size": _of_side("bid", "size,sz,siz,qty,quantity,amount,volume,vol,q,s,v"),
    "ask_price": _of_side("ask", "price,px,prc,p,"),
    "ask_size": _of_side("ask", "size,sz,siz,qty,quantity,amount,volume,vol,q,s,v"),
    "price": ("price", "px"),
    "size": ("size", "amount", "qty", "quantity", "volume", "shares"),
    "side": ("side", "direction"),
    "order_id": ("orderid", "id"),
}
# Numbers that a table of prices alone may hold. Two of other names may be its sizes.
BESIDE_PRICES = ("last", "volume", "flags", "mid", "spread", "open", "high", "low", "close", "id", "sequence")


def plain_name(name: str) -> str:
    """A name without case, spaces, punctuation or a unit in brackets.

    >>> plain_name(" Bid Price (USD)"), plain_name("asks[0].price")
    ('bidprice', 'asks0price')
    """
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\w)\s*\(\D{0,20}\)\s*$", "", name[:200]))


def split_unit(name: str) -> tuple[str, str | None]:
    """A time column's plain name, and the unit that the name states.

    >>> split_unit("Time (ms)"), split_unit("ts_ns"), split_unit("timestamp")
    (('time', 'ms'), ('ts', 'ns'), ('timestamp', None))
    """
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", name[:200]).casefold().strip())
    if match is None or plain_name(match[1]) not in ALIASES["time"]:
        return plain_name(name), None
    return plain_name(match[1]), "s" if match[2].startswith("s") else _UNIT_WORDS.get(match[2], match[2])


def epoch_unit(low: float, high: float, span: tuple[float, float] = EPOCHS) -> str | None:
    """The unit in which the numbers from `low` to `high`, counted from 1970, all fall within `span`.

    >>> epoch_unit(1.7e12, 1.8e12), epoch_unit(34_200, 57_600)
    ('ms', None)
    """
    for unit in ("s", "ms", "us", "ns"):
        if span[0] <= low * NANOSECONDS[unit] <= high * NANOSECONDS[unit] <= span[1]:
            return unit
    return None
