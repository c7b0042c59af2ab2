"""The kernels of `DepthBook`.

Each side's levels are sorted with the best last, where most changes fall. Asks are kept under their
negated price, so one code serves both sides. Orders lie in a hash table with linear probing.
"""

import numpy as np

from fsh_stream._numba.decorators import inner, kernel
from fsh_stream.messages import events as ev
from fsh_stream.typing import Array

LEVEL = np.dtype([("key", "<f8"), ("size", "<f8"), ("orders", "<i8")])
# A slot is in use if its era is the book's, so that clearing the book takes one step.
ORDER = np.dtype([("id", "<u8"), ("key", "<f8"), ("size", "<f8"), ("side", "<i8"), ("era", "<i8")])

# Positions in `tally`. The first two are the numbers of bid and ask levels. Stored: append only.
ORDERS, ERA, SEQUENCE, IN_SNAPSHOT, MAX_LEVELS, MAX_ORDERS = range(2, 8)
UNKNOWN, REPEATED, GAPS, LEVELS_DROPPED, ORDERS_DROPPED, TALLIES = range(8, 14)

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_GRID = 1e9


@inner
def _tidy(size: float) -> float:
    """Sizes are decimals. Without this, 0.1 + 0.2 - 0.2 would look like a change of the book."""
    return np.rint(size * _GRID) / _GRID if size < 1e6 else size


@inner
def _home(order_id: int, slots: int) -> int:
    mixed = (order_id ^ (order_id >> _HALF)) * _GOLDEN  # type: ignore[operator]
    return np.int64(mixed >> _HALF) & (slots - 1)  # type: ignore[return-value]


@inner
def _slot(orders: Array, era: int, order_id: int) -> int:
    """Where the order is, or else where it would go."""
    slot = _home(order_id, len(orders))
    while orders[slot]["era"] == era and orders[slot]["id"] != order_id:
        slot = (slot + 1) & (len(orders) - 1)
    return slot


@inner
def _free_slot(orders: Array, era: int, hole: int) -> None:
    """Move later orders back into the hole, so that no search stops short of them."""
    mask = len(orders) - 1
    slot = (hole + 1) & mask
    while orders[slot]["era"] == era:
        if (slot - _home(orders[slot]["id"], len(orders))) & mask >= (slot - hole) & mask:
            orders[hole] = orders[slot]
            hole = slot
        slot = (slot + 1) & mask
    orders[hole]["era"] = 0


@inner
def _position(levels: Array, count: int, key: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if levels[middle]["key"] < key:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def _change_level(
    levels: Array, tally: Array, side: int, key: float, size: float, orders: int, is_total: bool
) -> None:
    """Add to a level's size and its number of orders, or, with `is_total`, set its size."""
    count = tally[side]
    at = _position(levels, count, key)
    if at < count and levels[at]["key"] == key:
        level = levels[at]
        level["orders"] += orders
        level["size"] = size if is_total else _tidy(level["size"] + size)
        if level["size"] <= 0 or (orders < 0 and level["orders"] == 0):
            for above in range(at + 1, count):
                levels[above - 1] = levels[above]
            tally[side] -= 1
        return
    if size <= 0:
        return
    if count == tally[MAX_LEVELS]:  # the worst level makes room
        tally[LEVELS_DROPPED] += 1
        if at == 0:
            return
        at -= 1
        for below in range(at):
            levels[below] = levels[below + 1]
    else:
        for above in range(count, at, -1):
            levels[above] = levels[above - 1]
        tally[side] += 1
    level = levels[at]
    level["key"], level["size"], level["orders"] = key, size, orders


@inner
def _take(levels: Array, orders: Array, tally: Array, slot: int, size: float) -> None:
    """Take a size from an order. What leaves nothing removes it."""
    order = orders[slot]
    left = max(_tidy(order["size"] - size), 0.0)
    side = order["side"]
    _change_level(levels[side], tally, side, order["key"], left - order["size"], -np.int64(left == 0), False)
    order["size"] = left
    if left == 0:
        _free_slot(orders, tally[ERA], slot)
        tally[ORDERS] -= 1


@inner
def _apply_order(levels: Array, orders: Array, tally: Array, record: Array) -> None:
    action, size, order_id = record["action"], record["size"], record["order_id"]
    places = action == ev.ADD or action == ev.MODIFY
    if size == 0 and not places and action != ev.DELETE:
        return
    slot = _slot(orders, tally[ERA], order_id)
    if orders[slot]["era"] == tally[ERA]:
        tally[REPEATED] += action == ev.ADD
        _take(levels, orders, tally, slot, np.inf if places or action == ev.DELETE else size)
    elif action != ev.ADD:
        tally[UNKNOWN] += 1
    if not places or size == 0:
        return
    if tally[ORDERS] == tally[MAX_ORDERS]:
        tally[ORDERS_DROPPED] += 1
        return
    side = np.int64(record["side"] == ev.ASK)
    key = -record["price"] if side else record["price"]
    order = orders[_slot(orders, tally[ERA], order_id)]
    order["id"], order["key"], order["size"], order["side"], order["era"] = (
        order_id,
        key,
        size,
        side,
        tally[ERA],
    )
    tally[ORDERS] += 1
    _change_level(levels[side], tally, side, key, size, np.int64(1), False)


@kernel
def apply_records(records: Array, start: int, levels: Array, orders: Array, tally: Array) -> int:
    """Turn depth records into quotes in place. Stops at the row for which an array must grow first."""
    for row in range(start, len(records)):
        if max(tally[0], tally[1]) >= levels.shape[1] or 2 * tally[ORDERS] >= len(orders):
            return row
        record = records[row]
        kind, snapshot = record["kind"], record["flags"] & ev.SNAPSHOT
        if kind != ev.LEVEL and kind != ev.ORDER and kind != ev.CLEAR:
            continue
        if record["sequence"] != ev.ABSENT:
            follows = tally[SEQUENCE] == ev.ABSENT or record["sequence"] - 1 <= tally[SEQUENCE]
            tally[GAPS] += not (follows or snapshot)
            tally[SEQUENCE] = record["sequence"]
        if kind == ev.CLEAR or (snapshot and not tally[IN_SNAPSHOT]):
            tally[0] = tally[1] = tally[ORDERS] = 0
            tally[ERA] += 1
        tally[IN_SNAPSHOT] = snapshot
        if kind == ev.ORDER:
            _apply_order(levels, orders, tally, record)
        elif kind == ev.LEVEL:
            side = np.int64(record["side"] == ev.ASK)
            key = -record["price"] if side else record["price"]
            _change_level(levels[side], tally, side, key, record["size"], np.int64(0), True)
        record["kind"] = ev.QUOTE
        record["bid_price"] = record["bid_size"] = record["ask_price"] = record["ask_size"] = 0.0
        if tally[0]:
            record["bid_price"], record["bid_size"] = (
                levels[0, tally[0] - 1]["key"],
                levels[0, tally[0] - 1]["size"],
            )
        if tally[1]:
            record["ask_price"], record["ask_size"] = (
                -levels[1, tally[1] - 1]["key"],
                levels[1, tally[1] - 1]["size"],
            )
    return len(records)


@kernel
def insert_orders(orders: Array, era: int, resting: Array) -> None:
    for position in range(len(resting)):
        slot = _slot(orders, era, resting[position]["id"])
        orders[slot] = resting[position]
        orders[slot]["era"] = era
