"""Small simulated inputs."""

import json
from functools import cache
from pathlib import Path

from fsh_stream.market import simulated_market

SMALL = "--window 400 --refit-every 300 --bins 2"
DAY = 86_400 * 10**9


@cache
def quotes(symbol="A", seed=0, day=0, count=900):
    market = simulated_market(count - 1, seed).to_dicts()
    return [quote | {"symbol": symbol, "ts": quote["ts"] + day * DAY} for quote in market]


def merged(*streams):
    return sorted((quote for stream in streams for quote in stream), key=lambda quote: quote["ts"])


def jumbled(messages):
    """Each tenth message comes after the next. Gives them with the allowance that puts that right."""
    messages, most = list(messages), 0
    for row in range(10, len(messages) - 1, 10):
        most = max(most, messages[row + 1]["ts"] - messages[row]["ts"])
        messages[row], messages[row + 1] = messages[row + 1], messages[row]
    return messages, f"{most + 1}ns"


def write(name, messages):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("".join(json.dumps(message) + "\n" for message in messages))


def read(name, symbol=None):
    rows = map(json.loads, Path(name).read_text().splitlines())
    return [row for row in rows if symbol in (None, row["symbol"])]


def same_bytes(one, other):
    return Path(one).read_bytes() == Path(other).read_bytes()
