"""The kernels of `DepthBook`.

Each side's levels are sorted with the best last, where most changes fall. Asks are kept under their
negated price, so one code serves both sides. Orders lie in a hash table with linear probing.

A book that is crossed at the end of a packet has missed a delete, and loses the older of the crossing
levels. In an auction, though, the cross is real. So removed orders are kept aside, and come back if a
message names one of them before the market has traded on without them.
"""

from typing import Any

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream.messages import events as ev
from fsh_stream.typing import Array
from fsh_stream.units import NANOSECONDS, SECOND

LEVEL = np.dtype([("signed_price", "<f8"), ("size", "<f8"), ("orders", "<i8")])
# A slot is in use if its generation is the book's, so that clearing the book takes one step.
# `removed_at` is when uncrossing took the order out of its level, or NEVER.
ORDER = np.dtype(
    [
        *(("id", "<u8"), ("signed_price", "<f8"), ("size", "<f8")),
        *(("side", "<i8"), ("generation", "<i8"), ("removed_at", "<i8")),
    ]
)
NEVER = np.iinfo(np.int64).min

COUNTS = (
    *("unknown_orders", "repeated_orders", "sequence_gaps"),
    *("dropped_levels", "dropped_orders", "uncrossed_levels"),
)
TIMES = (
    "last_ts",  # of the last level, order or clear
    "auction_until",  # the book may be crossed up to this time
    "trade_ts",  # of the last execution
    "earlier_trade_ts",  # of the last one before that time
)
_SCALARS = (
    *("orders", "generation", "sequence", "in_snapshot", "max_levels", "max_orders", *COUNTS, *TIMES),
    *("halted", "awaits_trade"),
    "newer_side",  # of the last message that crossed the book
)
# `depth` is the number of bid levels and of ask levels.
BOOK = np.dtype([("depth", "<i8", (2,)), *((name, "<i8") for name in _SCALARS)])

_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_HASH_SHIFT = np.uint64(32)
_SIZE_STEPS = 1e9
_FEED_DEPTH = ev.MAX_LEVELS_FIELD
_LONGEST_AUCTION = 8 * NANOSECONDS["h"]
_CLOSURE, _OPENING_AUCTION = 30 * NANOSECONDS["m"], 2 * NANOSECONDS["h"]
_AUCTION_MATCHING = SECOND  # from an auction's first trade until its orders have left the book
_BETWEEN_SNAPSHOTS = SECOND


@inner
def _round_size(size: float) -> float:
    """Sizes are decimals. Without this, 0.1 + 0.2 - 0.2 would look like a change of the book."""
    return np.rint(size * _SIZE_STEPS) / _SIZE_STEPS if size < 1e6 else size


@inner
def _hash_slot(order_id: int, slots: int) -> int:
    mixed = (order_id ^ (order_id >> _HASH_SHIFT)) * _HASH_FACTOR  # type: ignore[operator]
    return np.int64(mixed >> _HASH_SHIFT) & (slots - 1)  # type: ignore[return-value]


@inner
def find_slot(orders: Array, generation: int, order_id: int) -> int:
    """Where the order is, or else where it would go."""
    slot = _hash_slot(order_id, len(orders))
    while orders[slot]["generation"] == generation and orders[slot]["id"] != order_id:
        slot = (slot + 1) & (len(orders) - 1)
    return slot


@inner
def free_slot(orders: Array, generation: int, hole: int) -> None:
    """Move later orders back into the hole, so that no search stops short of them."""
    mask = len(orders) - 1
    slot = (hole + 1) & mask
    while orders[slot]["generation"] == generation:
        if (slot - _hash_slot(orders[slot]["id"], len(orders))) & mask >= (slot - hole) & mask:
            orders[hole] = orders[slot]
            hole = slot
        slot = (slot + 1) & mask
    orders[hole]["generation"] = 0


@inner
def _position(levels: Array, count: int, signed_price: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if levels[middle]["signed_price"] < signed_price:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def _change_level(
    levels: Array, book: Any, side: int, signed_price: float, size: float, orders: int, is_total: bool
) -> None:
    """Add to a level's size and its number of orders, or, with `is_total`, set its size."""
    count = book["depth"][side]
    at = _position(levels, count, signed_price)
    if at < count and levels[at]["signed_price"] == signed_price:
        level = levels[at]
        level["orders"] += orders
        level["size"] = size if is_total else _round_size(level["size"] + size)
        if level["size"] <= 0 or (orders < 0 and level["orders"] == 0):
            for above in range(at + 1, count):
                levels[above - 1] = levels[above]
            book["depth"][side] -= 1
        return
    if size <= 0:
        return
    if count == book["max_levels"]:  # the worst level makes room
        book["dropped_levels"] += 1
        if at == 0:
            return
        at -= 1
        for below in range(at):
            levels[below] = levels[below + 1]
    else:
        for above in range(count, at, -1):
            levels[above] = levels[above - 1]
        book["depth"][side] += 1
    level = levels[at]
    level["signed_price"], level["size"], level["orders"] = signed_price, size, orders


@inner
def _reduce_order(levels: Array, orders: Array, book: Any, slot: int, size: float) -> None:
    """Take a size from an order. What leaves nothing removes it."""
    order = orders[slot]
    left = max(_round_size(order["size"] - size), 0.0)
    side = order["side"]
    if order["removed_at"] == NEVER:
        gone = np.int64(left == 0)
        _change_level(levels[side], book, side, order["signed_price"], left - order["size"], -gone, False)
    order["size"] = left
    if left == 0:
        free_slot(orders, book["generation"], slot)
        book["orders"] -= 1


@inner
def _is_crossed(levels: Array, depth: Array) -> bool:
    """Or locked, which one venue's book never is either."""
    if depth[0] == 0 or depth[1] == 0:
        return False
    return levels[0, depth[0] - 1]["signed_price"] >= -levels[1, depth[1] - 1]["signed_price"]


@inner
def _note_price(levels: Array, book: Any, side: int, signed_price: float) -> None:
    opposite = book["depth"][1 - side]
    if opposite and signed_price >= -levels[1 - side, opposite - 1]["signed_price"]:
        book["newer_side"] = side


@inner
def _uncross(levels: Array, orders: Array, book: Any, ts: int) -> None:
    depth, side = book["depth"], 1 - book["newer_side"]
    limit = -levels[1 - side, depth[1 - side] - 1]["signed_price"]
    while _is_crossed(levels, depth):
        depth[side] -= 1
        book["uncrossed_levels"] += 1
    for slot in range(len(orders) if book["orders"] else 0):
        order = orders[slot]
        if order["side"] == side and order["signed_price"] >= limit and order["removed_at"] == NEVER:
            order["removed_at"] = ts


@inner
def _drop_worst_level(levels: Array, orders: Array, book: Any, side: int) -> None:
    """A feed of few levels says no more of orders that leave them, not even their end."""
    signed_price = levels[side, 0]["signed_price"]
    _change_level(levels[side], book, side, signed_price, 0.0, np.int64(0), True)
    book["dropped_levels"] += 1
    for slot in range(len(orders) if book["orders"] else 0):
        order = orders[slot]  # freeing a slot may move another order into it
        while (
            order["generation"] == book["generation"]
            and order["side"] == side
            and order["signed_price"] == signed_price
        ):
            free_slot(orders, book["generation"], slot)
            book["orders"] -= 1


@inner
def _restore_orders(levels: Array, orders: Array, book: Any, since: int) -> None:
    for slot in range(len(orders)):
        order = orders[slot]
        if order["generation"] == book["generation"] and order["removed_at"] > since:
            side, order["removed_at"] = order["side"], NEVER
            before = book["depth"][side]
            _change_level(levels[side], book, side, order["signed_price"], order["size"], np.int64(1), False)
            book["uncrossed_levels"] -= book["depth"][side] - before


@inner
def _follow_auction(levels: Array, orders: Array, book: Any, record: Array, slot: int) -> None:
    """Begin an auction at a message about a removed order, and end it soon after an execution."""
    ts = record["ts"]
    traded = book["trade_ts"] if book["trade_ts"] < ts else book["earlier_trade_ts"]
    is_known = orders[slot]["generation"] == book["generation"]
    if is_known and record["action"] != ev.ADD and orders[slot]["removed_at"] > traded:
        _restore_orders(levels, orders, book, traded)
        book["auction_until"] = ts + _LONGEST_AUCTION
    if NEVER < book["last_ts"] <= ts - _CLOSURE:  # a market opens with an auction
        book["auction_until"], book["awaits_trade"] = ts + _OPENING_AUCTION, 1
    if record["action"] == ev.EXECUTE:
        book["awaits_trade"] = 0
        book["earlier_trade_ts"], book["trade_ts"] = traded, ts
        book["auction_until"] = min(book["auction_until"], ts + _AUCTION_MATCHING)


@inner
def _end_packet(levels: Array, orders: Array, book: Any, record: Array) -> None:
    if not _is_crossed(levels, book["depth"]):
        if not (book["halted"] or book["awaits_trade"]):
            book["auction_until"] = NEVER
    elif book["in_snapshot"]:
        if book["orders"]:  # a snapshot misses no delete
            book["auction_until"] = record["ts"] + _LONGEST_AUCTION
    elif record["ts"] > book["auction_until"]:
        _uncross(levels, orders, book, record["ts"])


@inner
def _apply_order(levels: Array, orders: Array, book: Any, record: Array) -> None:
    action, size, order_id = record["action"], record["size"], record["order_id"]
    places = action == ev.ADD or action == ev.MODIFY
    slot = find_slot(orders, book["generation"], order_id)
    _follow_auction(levels, orders, book, record, slot)
    if size == 0 and not places and action != ev.DELETE:
        return
    if orders[slot]["generation"] == book["generation"]:
        book["repeated_orders"] += action == ev.ADD
        _reduce_order(levels, orders, book, slot, np.inf if places or action == ev.DELETE else size)
    elif action != ev.ADD:
        book["unknown_orders"] += 1
    if not places or size == 0:
        return
    if book["orders"] == book["max_orders"]:
        book["dropped_orders"] += 1
        return
    side = np.int64(record["side"] == ev.ASK)
    signed_price = -record["price"] if side else record["price"]
    order = orders[find_slot(orders, book["generation"], order_id)]
    order["id"], order["signed_price"], order["size"] = order_id, signed_price, size
    order["side"], order["generation"], order["removed_at"] = side, book["generation"], NEVER
    _note_price(levels, book, side, signed_price)
    book["orders"] += 1
    _change_level(levels[side], book, side, signed_price, size, np.int64(1), False)


@kernel
def apply_records(records: Array, start: int, levels: Array, orders: Array, books: Array) -> int:
    """Turn depth records into quotes in place. Stops at the row for which an array must grow first."""
    book = books[0]
    depth = book["depth"]
    for row in range(start, len(records)):
        # Each order may come back as a level of its own.
        if max(depth[0], depth[1]) + book["orders"] >= levels.shape[1] or 2 * book["orders"] >= len(orders):
            return row
        record = records[row]
        kind, snapshot = record["kind"], record["flags"] & ev.SNAPSHOT
        # Not before the first depth message, since a processor has no book to give a halt to until then.
        if (
            (kind == ev.HALT or kind == ev.RESUME)
            and book["last_ts"] != NEVER
            and book["halted"] != (kind == ev.HALT)
        ):
            book["halted"] = kind == ev.HALT
            book["auction_until"] = record["ts"] + (_LONGEST_AUCTION if book["halted"] else _AUCTION_MATCHING)
        if kind != ev.LEVEL and kind != ev.ORDER and kind != ev.CLEAR:
            continue
        if record["sequence"] != ev.ABSENT:
            follows = book["sequence"] == ev.ABSENT or record["sequence"] - 1 <= book["sequence"]
            book["sequence_gaps"] += not (follows or snapshot)
            book["sequence"] = record["sequence"]
        # Orders in a snapshot may have the times of their placing, but its levels have one time.
        paused = kind == ev.LEVEL and NEVER < book["last_ts"] <= record["ts"] - _BETWEEN_SNAPSHOTS
        if kind == ev.CLEAR or (snapshot and (paused or not book["in_snapshot"])):
            depth[0] = depth[1] = book["orders"] = 0
            book["generation"] += 1
        book["in_snapshot"] = snapshot
        if kind == ev.ORDER:
            _apply_order(levels, orders, book, record)
        elif kind == ev.LEVEL:
            side = np.int64(record["side"] == ev.ASK)
            signed_price = -record["price"] if side else record["price"]
            if record["size"] > 0:
                _note_price(levels, book, side, signed_price)
            _change_level(levels[side], book, side, signed_price, record["size"], np.int64(0), True)
        if not record["flags"] & ev.MORE_FOLLOWS:
            _end_packet(levels, orders, book, record)
            for either in range(2):
                while depth[either] > record[_FEED_DEPTH] > 0:
                    _drop_worst_level(levels, orders, book, either)
        book["last_ts"], record["kind"] = record["ts"], ev.QUOTE
        record["bid_price"] = record["bid_size"] = record["ask_price"] = record["ask_size"] = 0.0
        if depth[0]:
            best = levels[0, depth[0] - 1]
            record["bid_price"], record["bid_size"] = best["signed_price"], best["size"]
        if depth[1]:
            best = levels[1, depth[1] - 1]
            record["ask_price"], record["ask_size"] = -best["signed_price"], best["size"]
    return len(records)


@kernel
def insert_orders(orders: Array, generation: int, resting: Array) -> None:
    for position in range(len(resting)):
        slot = find_slot(orders, generation, resting[position]["id"])
        orders[slot] = resting[position]
        orders[slot]["generation"] = generation
