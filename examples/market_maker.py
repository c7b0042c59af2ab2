"""A market maker who pulls a quote when the forecast leans against it, and the markouts with and without.

    python examples/market_maker.py [FILE]

FILE is a feed of one symbol's best quotes. Without it a simulated book is used. The maker quotes one unit at
the best bid and at the best ask, and each decision takes effect after a delay. A markout is what a fill has
earned against the mid a second later.

This is no backtest of a strategy. It leaves out:
- the queue: the maker is first in it, even just after coming back, and so shares in every trade;
- cancels, in a feed that marks no trades: every fall of a best queue then counts as a fill;
- the maker's own effect on the book and on other traders;
- inventory, its risk, and the cost of closing it;
- fees and rebates.
"""

import sys

import numpy as np
import polars as pl

from fsh_connectors.feeds import read_messages
from fsh_stream import Processor

DELAY, MARKOUT = 1_000_000, 1_000_000_000  # nanoseconds
SHARE = 0.5  # a quote is pulled while the expected move would take this share of its half spread
WARM_UP = 4_000  # messages


def simulated_book(count: int = 20_000) -> list[dict]:
    """Queues that grow and are traded at random. When one is used up, the price moves a tick."""
    random, cents, sizes, ts, quotes = np.random.default_rng(0), 10_000, [5, 5], 0, []
    for _ in range(count):
        side, traded = random.integers(2), random.random() < 0.55
        ts += int(random.exponential(5e7)) + 1
        sizes[side] += -1 if traded else 1
        if not sizes[side]:
            cents, sizes = cents + (1 if side else -1), random.integers(2, 9, 2).tolist()
        prices = {"bid_price": cents / 100, "ask_price": (cents + 1) / 100}
        action = "trade" if traded else "add"
        quotes.append({"ts": ts, "bid_size": sizes[0], "ask_size": sizes[1], "action": action} | prices)
    return quotes


def markouts(messages: list[dict]) -> tuple[np.ndarray, np.ndarray]:
    """Each fill's markout, and whether its quote had been pulled."""
    quotes = [one for one in messages if one.get("bid_size") and one.get("ask_size")]
    if len(quotes) <= WARM_UP:
        sys.exit(f"This needs a feed of best quotes, and more than {WARM_UP:,} of them.")
    traded = np.array([one.get("action") == "trade" for one in quotes])
    traded |= not traded.any()
    book = pl.DataFrame(quotes).select("ts", "bid_price", "bid_size", "ask_price", "ask_size")
    ts, bid, bids, ask, asks = (column.to_numpy() for column in book)
    forecasts = Processor(horizon=f"{MARKOUT}ns", lead=f"{DELAY}ns").learn_many(quotes, forecasts=True)
    move, mid = np.asarray(forecasts["expected_move_1s"]), (bid + ask) / 2
    gains, pulled = [], []
    for bought, price, size in ((1, bid, bids), (-1, ask, asks)):
        step = bought * np.diff(price)
        fills = 1 + np.flatnonzero(traded[1:] & ((step < 0) | ((step == 0) & (np.diff(size) < 0))))
        fills = fills[(fills >= WARM_UP) & (ts[fills] + MARKOUT <= ts[-1])]
        later = mid[np.searchsorted(ts, ts[fills] + MARKOUT, "right") - 1]
        decided = np.searchsorted(ts, ts[fills] - DELAY) - 1  # the last forecast that had taken effect
        gains.append(bought * (later - price[fills - 1]))
        pulled.append(-bought * move[decided] > SHARE * (ask - mid)[decided])
    return np.concatenate(gains), np.concatenate(pulled)


def main(path: str | None = None) -> None:
    gains, pulled = markouts(list(read_messages(path).to_dicts()) if path else simulated_book())
    print(
        f"Markouts after {MARKOUT / 1e9:g} s, in the unit of the prices, with a delay of {DELAY / 1e6:g} ms:"
    )
    for name, own in (
        ("always quoting", gains),
        ("pulling", gains[~pulled]),
        ("fills avoided", gains[pulled]),
    ):
        each = own.sum() / max(len(own), 1)
        print(f"  {name:<15}{len(own):>7,} fills, {each:+.5f} each, {own.sum():+.2f} in all")
    print("It leaves out the queue, the maker's own effect, inventory and fees.")


if __name__ == "__main__":
    main(*sys.argv[1:2])
