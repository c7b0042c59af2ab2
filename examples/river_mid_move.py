"""A River pipeline that predicts whether the mid price will next move up or down.

    python examples/river_mid_move.py [FILE]

FILE is a feed of one symbol's best quotes. Without it a simulated market is used, whose moves are close to
coin flips.
"""

import sys
from collections.abc import Iterable
from typing import Any

from river import linear_model, metrics, optim, preprocessing

from fsh_connectors.feeds import read_messages
from fsh_stream import IntensityFeatures, Processor
from fsh_stream.market import simulated_market

Message = dict[str, Any]


def mid_price(message: Message) -> float | None:
    if message.get("bid_size") and message.get("ask_size"):
        return round((message["bid_price"] + message["ask_price"]) / 2, 9)
    return None


def predict_moves(messages: Iterable[Message]) -> tuple[metrics.Accuracy, float]:
    """The accuracy of the last prediction before each move, and that of the commoner answer."""
    # The scheme `moves` has mid moves among its event types, so their intensities become features.
    model = (
        IntensityFeatures(Processor(scheme="moves"))
        | preprocessing.StandardScaler()
        | linear_model.LogisticRegression(optim.SGD(0.003))
    )
    accuracy, ups, moves = metrics.Accuracy(), 0, 0
    mid, previous, says_up = None, {}, False
    for message in messages:
        now = mid_price(message) or mid
        if mid is not None and now is not None and now != mid:
            # Only now is the label known. The pipeline learns from the features that it predicted from.
            accuracy.update(now > mid, says_up)
            model.learn_one(previous, now > mid)
            ups, moves = ups + (now > mid), moves + 1
        mid, previous, says_up = now, message, model.predict_one(message)
    return accuracy, max(ups, moves - ups) / max(moves, 1)


def main(path: str | None = None) -> None:
    messages = read_messages(path) if path else simulated_market(12_000)
    accuracy, commoner = predict_moves(messages.to_dicts())
    print(f"{accuracy.cm.n_samples:,} mid moves")
    print(f"the pipeline was right on {accuracy.get():.1%}")
    print(f"always giving the commoner answer was right on {commoner:.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
