"""The kernels of `DepthBook`.

Each side's levels are sorted with the best last, where most changes fall. Asks are kept under their
negated price, so one code serves both sides. Orders lie in a hash table with linear probing.
"""

from typing import Any

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream.messages import events as ev
from fsh_stream.typing import Array

LEVEL = np.dtype([("signed_price", "<f8"), ("size", "<f8"), ("orders", "<i8")])
# A slot is in use if its generation is the book's, so that clearing the book takes one step.
ORDER = np.dtype(
    [("id", "<u8"), ("signed_price", "<f8"), ("size", "<f8"), ("side", "<i8"), ("generation", "<i8")]
)

COUNTS = ("unknown_orders", "repeated_orders", "sequence_gaps", "dropped_levels", "dropped_orders")
_SCALARS = ("orders", "generation", "sequence", "in_snapshot", "max_levels", "max_orders", *COUNTS)
# `depth` is the number of bid levels and of ask levels.
BOOK = np.dtype([("depth", "<i8", (2,)), *((name, "<i8") for name in _SCALARS)])

_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_HASH_SHIFT = np.uint64(32)
_SIZE_STEPS = 1e9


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
    _change_level(
        levels[side], book, side, order["signed_price"], left - order["size"], -np.int64(left == 0), False
    )
    order["size"] = left
    if left == 0:
        free_slot(orders, book["generation"], slot)
        book["orders"] -= 1


@inner
def _apply_order(levels: Array, orders: Array, book: Any, record: Array) -> None:
    action, size, order_id = record["action"], record["size"], record["order_id"]
    places = action == ev.ADD or action == ev.MODIFY
    if size == 0 and not places and action != ev.DELETE:
        return
    slot = find_slot(orders, book["generation"], order_id)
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
    order["side"], order["generation"] = side, book["generation"]
    book["orders"] += 1
    _change_level(levels[side], book, side, signed_price, size, np.int64(1), False)


@kernel
def apply_records(records: Array, start: int, levels: Array, orders: Array, books: Array) -> int:
    """Turn depth records into quotes in place. Stops at the row for which an array must grow first."""
    book = books[0]
    depth = book["depth"]
    for row in range(start, len(records)):
        if max(depth[0], depth[1]) >= levels.shape[1] or 2 * book["orders"] >= len(orders):
            return row
        record = records[row]
        kind, snapshot = record["kind"], record["flags"] & ev.SNAPSHOT
        if kind != ev.LEVEL and kind != ev.ORDER and kind != ev.CLEAR:
            continue
        if record["sequence"] != ev.ABSENT:
            follows = book["sequence"] == ev.ABSENT or record["sequence"] - 1 <= book["sequence"]
            book["sequence_gaps"] += not (follows or snapshot)
            book["sequence"] = record["sequence"]
        if kind == ev.CLEAR or (snapshot and not book["in_snapshot"]):
            depth[0] = depth[1] = book["orders"] = 0
            book["generation"] += 1
        book["in_snapshot"] = snapshot
        if kind == ev.ORDER:
            _apply_order(levels, orders, book, record)
        elif kind == ev.LEVEL:
            side = np.int64(record["side"] == ev.ASK)
            signed_price = -record["price"] if side else record["price"]
            _change_level(levels[side], book, side, signed_price, record["size"], np.int64(0), True)
        record["kind"] = ev.QUOTE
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
