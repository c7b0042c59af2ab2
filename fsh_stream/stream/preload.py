"""Loads a stream's kernels, or compiles them, before its first message, so that no later one waits.

Each function runs a few made-up messages through the real code, once in a process.
"""

from functools import cache

import numpy as np

from fsh_stream.config import Config
from fsh_stream.forecast import AT_EVENT
from fsh_stream.messages import events as ev
from fsh_stream.messages.batch import Messages
from fsh_stream.stream import loop
from fsh_stream.stream.engine import Engine
from fsh_stream.stream.refit.refitter import Refitter
from fsh_stream.stream.refit.schedule import FIRST_FIT
from fsh_stream.stream.validation import Validator

_REFIT_EVERY = 10
_BURST = 5  # events in bursts need a full fit, where evenly spread ones would not
_ORDERS = 100  # enough that the table of orders grows


def _events(count: int) -> Messages:
    records = ev.blank_records(count, ev.EVENT)
    gaps = np.where(np.arange(count) % _BURST, 10**6, 10**9) * np.random.default_rng(0).exponential(
        size=count
    )
    records["ts"] = np.cumsum(gaps.astype(np.int64) + 1)
    return Messages(records)


@cache
def for_batches() -> None:
    """Learning in batches, a first fit, and a refit that starts from it."""
    engine = Engine(Config(refit_every=FIRST_FIT + _REFIT_EVERY, refit_lag=0))
    validator, refitter = Validator(engine), Refitter(engine)
    refitter.begin(None)
    records = validator.admit(_events(FIRST_FIT + 2 * _REFIT_EVERY))
    buffer = loop.OutputBuffer(engine, None, len(records), AT_EVENT, lambda table: None, None)
    loop.run(engine, records, refitter.run_due, buffer)


@cache
def for_depth() -> None:
    from fsh_stream.book.depth import DepthBook

    records = ev.blank_records(_ORDERS, ev.ORDER)
    records["action"], records["order_id"], records["price"], records["size"] = ev.ADD, range(_ORDERS), 1, 1
    DepthBook().apply(records)


@cache
def for_live() -> None:
    """Those too, and single messages and forecasts: a live stream may turn to any of them at any time."""
    for_batches()
    for_depth()
    engine = Engine(Config())
    loop.run(engine, Validator(engine).admit(_events(1)), lambda: None)
    loop.forecast(engine, None, int(engine.live["last_ts"]))
