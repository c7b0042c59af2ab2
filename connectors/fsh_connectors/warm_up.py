"""Loading or compiling the kernels before any message has to wait for them."""

from contextlib import suppress
from typing import Any

from fsh_stream.config import Config
from fsh_stream.errors import InputError
from fsh_stream.market import simulated_market
from fsh_stream.messages.batch import Messages
from fsh_stream.processor import Processor

_EVENTS = 500  # enough for a first fit and for one that starts from it


def warm_up(config: Config) -> None:
    """Run a book and an event stream under these options, through refits, forecasts and a checkpoint."""
    quotes: list[dict[str, Any]] = list(simulated_market(_EVENTS).to_dicts())
    level = {"ts": quotes[-1]["ts"], "kind": "level", "side": "bid", "price": 1.0, "size": 1.0}
    order = level | {"kind": "order", "action": "add", "order_id": 1}
    events = [{"ts": quote["ts"], "type": (*config.types, "event")[0]} for quote in quotes]
    quick = {"every": "event", "refit_lag": 0, "refit_every": 200, "window": 300}
    for messages in ([*quotes, level, order], events):
        with suppress(InputError):  # the options may fit only the other kind of stream
            processor = Processor.from_config(config.model_copy(update=quick))
            processor.learn_many(Messages.from_dicts(messages), emit=lambda table: None)
            Processor.from_bytes(processor.to_bytes()).predict_one()
