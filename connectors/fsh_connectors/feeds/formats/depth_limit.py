"""Orders that leave a feed of only the best few levels. The feed says no more of them, not even their end."""

import numpy as np

from fsh_connectors.feeds.reading import Chunk, with_rows
from fsh_stream.messages import events as ev


class DepthLimit:
    """Follows one symbol's orders, and adds a delete for each that is pushed past the last level."""

    def __init__(self, levels: int) -> None:
        self._limit = levels
        # Prices are negated for asks, so that the worst level of each side is its lowest.
        self._sides: dict[int, dict[float, dict[int, float]]] = {ev.BID: {}, ev.ASK: {}}
        self._orders: dict[int, tuple[int, float]] = {}

    def with_deletes(self, chunk: Chunk) -> Chunk:
        records = chunk.messages.records
        rows = np.flatnonzero(records["kind"] == ev.ORDER)
        fields = (records[field][rows].tolist() for field in ("action", "side", "order_id", "price", "size"))
        leaving = []
        for row, action, side, order_id, price, size in zip(rows.tolist(), *fields, strict=True):
            if order_id in self._orders:
                self._reduce(order_id, size if action in (ev.CANCEL, ev.EXECUTE) else np.inf)
            if action == ev.ADD:
                leaving += [(row, *order) for order in self._add(side, order_id, price, size)]
        if not leaving:
            return chunk
        after, ids, prices = map(np.array, zip(*leaving, strict=True))
        deletes = records[after]
        deletes["action"], deletes["order_id"], deletes["price"], deletes["size"] = ev.DELETE, ids, prices, 0
        return with_rows(chunk, after, deletes, before=False)

    def _reduce(self, order_id: int, size: float) -> None:
        side, key = self._orders[order_id]
        level = self._sides[side][key]
        level[order_id] -= size
        if level[order_id] <= 0:
            del level[order_id], self._orders[order_id]
            if not level:
                del self._sides[side][key]

    def _add(self, side: int, order_id: int, price: float, size: float) -> list[tuple[np.uint64, float]]:
        """The orders that this one pushes out."""
        key, levels = price if side == ev.BID else -price, self._sides[side]
        self._orders[order_id] = side, key
        if key in levels:
            levels[key][order_id] = size
            return []
        levels[key] = {order_id: size}
        opposite = self._sides[ev.BID + ev.ASK - side]
        while opposite and (best := max(opposite)) >= -key:  # the processor's book drops and counts these
            self._drop(opposite, best)
        if len(levels) <= self._limit:
            return []
        worst = min(levels)
        return [(np.uint64(gone), worst if side == ev.BID else -worst) for gone in self._drop(levels, worst)]

    def _drop(self, levels: dict[float, dict[int, float]], key: float) -> dict[int, float]:
        for order_id in levels[key]:
            del self._orders[order_id]
        return levels.pop(key)
