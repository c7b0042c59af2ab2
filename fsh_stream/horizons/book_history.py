"""What the price forecast knows of a book: its shape, its last changes, and decayed sums of its flow.

Mirroring a book swaps bids with asks and up with down. It leaves the *even* features as they are, and
negates the *odd* ones. None depends on the unit of prices or sizes.
"""

import math
from typing import Any

import numpy as np

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.vectors import LANES, at_most, fma, load, log, maximum, store
from fsh_stream.model.features.families import seconds_between
from fsh_stream.model.features.kernels import decay_of
from fsh_stream.typing import Array

SCALES = np.array([3e-4, 3e-3, 0.02, 0.15, 1.0, 8.0, 60.0, 500.0])  # seconds
_EVEN_SUMS, _SUMS = 4, 10
_MOVES = 1  # the sum that counts the mid's moves
# Each kind has two vectors of the present, then one for each sum. The caller fills the places named here.
EVEN, ODD = (2 + _EVEN_SUMS) * LANES, (2 + _SUMS - _EVEN_SUMS) * LANES
FRESH, PROCESS_EVEN, PROCESS_ODD = 13, 14, EVEN + 14

ROUNDING = 1e-12  # relative
_MEMORY = 500  # changes that a running mean spans
_TICK_RECOVERY = 1.001  # so that one odd price does not set the tick for good
_EMPTY_QUEUE, _LARGEST_STEP = -4.0, 100.0

SIDE = np.dtype(
    [
        ("price", "<f8"),  # the last that it had
        ("size", "<f8"),
        ("changed_ts", "<i8"),
        ("moved_ts", "<i8"),
        ("last_move", "<f8"),  # 1 towards the other side, -1 away
        ("move", "<f8"),  # the same, in the book's last change; or 0
        ("growth", "<f8"),  # the sign of the queue's change at one price, in the book's last change
    ]
)
BOOK_HISTORY = np.dtype(
    [
        ("ts", "<i8"),  # of the last change
        ("changes", "<i8"),
        ("moves", "<i8"),
        ("mid", "<f8"),  # NaN until both sides were there
        ("jumps", "<f8"),  # the mid's change in snapshots, halts and closures, which is no outcome
        ("last_move", "<f8"),
        ("imbalance", "<f8"),
        ("spread", "<f8"),  # the last with both sides there
        ("tick", "<f8"),
        ("mean_spread", "<f8"),
        ("mean_log_size", "<f8"),
        ("mean_move", "<f8"),
        ("sides", SIDE, (2,)),
        ("sums", "<f8", (_SUMS, LANES)),
    ]
)


def new_book_history() -> Array:
    history = np.zeros(1, BOOK_HISTORY)
    history["mid"], history["tick"] = np.nan, np.inf
    return history


@inner
def _sign(value: float) -> float:
    return 1.0 if value > 0 else -1.0 if value < 0 else 0.0


@inner
def _follow_side(book: Any, side: Any, inward: float, price: float, size: float, ts: int) -> float:
    """Gives the order flow: the size that came to the side, less the size that left."""
    old_size, step = side["size"], (price - side["price"]) * inward if size and side["size"] else 0.0
    move = _sign(step) if size and old_size else _sign(size - old_size)
    if step:
        book["tick"] = min(book["tick"] * _TICK_RECOVERY, abs(step))
    if move:
        side["moved_ts"], side["last_move"] = ts, move
    if move or size != old_size:
        side["changed_ts"] = ts
    side["move"], side["growth"] = move, 0.0 if move else _sign(size - old_size)
    side["price"], side["size"] = price if size else side["price"], size
    return size * (move >= 0) - old_size * (move <= 0)


@inner
def follow_book(book: Any, top: Any, ts: int, arrived: bool, traded: bool) -> None:
    """Take in the best quotes. A change that is no arrival, such as a snapshot, adds to no sum."""
    bid, ask, prices, sizes = book["sides"][0], book["sides"][1], top["prices"], top["sizes"]
    same_sizes = sizes[0] == bid["size"] and sizes[1] == ask["size"]
    if math.isnan(top["mid"]) or (
        same_sizes
        and (not sizes[0] or prices[0] == bid["price"])
        and (not sizes[1] or prices[1] == ask["price"])
    ):
        return
    queued = bid["size"] + ask["size"] + sizes[0] + sizes[1]
    bid_flow = _follow_side(book, bid, 1.0, prices[0], sizes[0], ts)
    ask_flow = _follow_side(book, ask, -1.0, prices[1], sizes[1], ts)
    move, widening, tilt = top["mid"] - book["mid"], 0.0, top["imbalance"] - book["imbalance"]
    if sizes[0] and sizes[1]:
        widening, book["spread"] = prices[1] - prices[0] - book["spread"], prices[1] - prices[0]
        book["changes"] += 1
        share, log_size = 1.0 / min(book["changes"], _MEMORY), (math.log(sizes[0]) + math.log(sizes[1])) / 2
        book["mean_spread"] += share * (abs(book["spread"]) - book["mean_spread"])
        book["mean_log_size"] += share * (log_size - book["mean_log_size"])
    if math.isnan(move):
        book["ts"], book["mean_move"] = ts, abs(book["spread"]) / 2 or 1e-4 * abs(top["mid"]) or 1.0
        move, arrived = 0.0, False
    book["mid"], book["imbalance"] = top["mid"], top["imbalance"]
    if not arrived:
        book["jumps"] += move
        return
    moved = is_move(book, move)
    if moved:
        book["moves"] += 1
        book["last_move"] = _sign(move)
        book["mean_move"] += (abs(move) - book["mean_move"]) / min(book["moves"], _MEMORY)
    added = (
        1.0,
        1.0 * moved,
        min(max(widening / (2 * book["mean_move"]), -_LARGEST_STEP), _LARGEST_STEP),
        _sign(bid_flow) + _sign(ask_flow),
        # Odd from here on
        moved * move / book["mean_move"],
        2 * (bid_flow - ask_flow) / queued,
        abs(_sign(bid_flow)) - abs(_sign(ask_flow)),
        _sign(bid_flow) - _sign(ask_flow),
        tilt,
        traded * (1.0 * (ask_flow < 0) - 1.0 * (bid_flow < 0)),
    )
    decays, book["ts"] = decay_of(seconds_between(book["ts"], ts) / load(SCALES, 0)), ts
    for which in range(_SUMS):
        store(book["sums"], which * LANES, fma(load(book["sums"], which * LANES), decays, added[which]))


@inner
def level_of(book: Any) -> float:
    """The mid, as the arrivals alone have moved it."""
    return book["mid"] - book["jumps"]


@inner
def is_move(book: Any, change: float) -> bool:
    return abs(change) > ROUNDING * (abs(book["mid"]) + abs(book["jumps"]))


@inner
def moves_a_second(book: Any, ts: int, seconds_at_risk: float) -> float:
    """On the slowest scale, with one move and one second added."""
    slowest = SCALES[LANES - 1]
    moves = book["sums"][_MOVES, LANES - 1] * math.exp(-seconds_between(book["ts"], ts) / slowest)
    return (moves + 1.0) / (1.0 - slowest * math.expm1(-seconds_at_risk / slowest))


@inner
def _squash(value: float) -> float:
    return math.copysign(math.log1p(min(abs(value), 1e6)), value)


@inner
def _side_features(book: Any, side: Any, ts: int) -> tuple[float, float]:
    """The queue against the usual size, and the age of the price, as logarithms."""
    queue = math.log(side["size"]) - book["mean_log_size"] if side["size"] else _EMPTY_QUEUE
    return min(max(queue, -10.0), 10.0), math.log(seconds_between(side["moved_ts"], ts) + 1e-4) / 4


@inner
def fill_shape(book: Any, ts: int, features: Array) -> tuple[float, float, float, float]:
    """The first eight even features. Gives the queues and the prices' ages, bid first."""
    bid_queue, bid_age = _side_features(book, book["sides"][0], ts)
    ask_queue, ask_age = _side_features(book, book["sides"][1], ts)
    shape = (
        1.0,
        abs(book["imbalance"]),
        min(bid_queue, ask_queue),
        max(bid_queue, ask_queue),
        _squash(2 * book["spread"] / max(book["mean_spread"], 1e-300)),
        1.0 * (0 < book["spread"] < 1.5 * book["tick"]),
        min(bid_age, ask_age),
        max(bid_age, ask_age),
    )
    for which in range(LANES):
        features[which] = shape[which]
    return bid_queue, ask_queue, bid_age, ask_age


@inner
def fill_features(book: Any, ts: int, features: Array) -> None:
    """The even features, then the odd ones."""
    bid, ask, imbalance = book["sides"][0], book["sides"][1], book["imbalance"]
    bid_queue, ask_queue, bid_age, ask_age = fill_shape(book, ts, features)
    tight, newer = 1.0 * (book["spread"] < 1.5 * book["tick"]), _sign(ask_age - bid_age)
    bid_rest, ask_rest = seconds_between(bid["changed_ts"], ts), seconds_between(ask["changed_ts"], ts)
    even = (
        1.0 * (book["spread"] <= 0),
        _squash(book["spread"] / (2 * book["mean_move"])),
        bid["move"] + ask["move"],
        bid["growth"] + ask["growth"],
        bid["last_move"] + ask["last_move"],
    )
    odd = (
        imbalance,
        (bid_queue - ask_queue) / 2,
        book["last_move"],
        bid_age - ask_age,
        math.log((bid_rest + 1e-4) / (ask_rest + 1e-4)) / 4,
        abs(bid["move"]) - abs(ask["move"]),
        bid["growth"] - ask["growth"],
        bid["last_move"] - ask["last_move"],
        imbalance * (book["spread"] <= 0),
        imbalance * tight,
        book["last_move"] * tight,
        bid["last_move"] * bid_queue - ask["last_move"] * ask_queue,
        bid["last_move"] * bid_age - ask["last_move"] * ask_age,
        newer * ((bid if newer > 0 else ask)["last_move"] > 0),
    )
    for which in range(len(even)):
        features[LANES + which] = even[which]
    for which in range(len(odd)):
        features[EVEN + which] = odd[which]
    decays = decay_of(seconds_between(book["ts"], ts) / load(SCALES, 0))
    for which in range(_SUMS):
        sums = load(book["sums"], which * LANES) * decays
        squashed = log(1.0 + maximum(sums, 0.0 - sums)) * (2.0 * at_most(0.0, sums) - 1.0)
        store(features, (which + (2 if which < _EVEN_SUMS else 4)) * LANES, squashed)
