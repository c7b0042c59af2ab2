from collections import Counter
from fractions import Fraction
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fsh_stream.book.depth import DepthBook
from fsh_stream.errors import CheckpointError
from fsh_stream.messages import events as ev
from fsh_stream.messages.batch import Messages

QUOTE = list(ev.QUOTE_FIELDS)


def plain_book(messages):
    """The best quotes after each message, from dicts and exact fractions."""
    orders, levels, counts, in_snapshot, quotes = {}, {}, Counter(), False, []
    for message in messages:
        kind, action, size = message["kind"], message.get("action"), Fraction(str(message.get("size", 0)))
        if kind == "clear" or (message.get("snapshot") and not in_snapshot):
            orders, levels = {}, {}
        in_snapshot = message.get("snapshot")
        if kind == "level":
            levels[message["side"], message["price"]] = size
        elif kind == "order" and (size or action in ("add", "modify", "delete")):
            old = orders.pop(message["order_id"], None)
            counts["repeated_orders"] += bool(old) and action == "add"
            counts["unknown_orders"] += not old and action != "add"
            if action in ("add", "modify") and size:
                orders[message["order_id"]] = (message["side"], message["price"], size)
            elif action in ("cancel", "trade") and old and old[2] > size:
                orders[message["order_id"]] = (*old[:2], old[2] - size)
        resting = [*orders.values(), *((*key, size) for key, size in levels.items() if size)]
        quote = ()
        for side, best in (("bid", max), ("ask", min)):
            price = best((at for own, at, _ in resting if own == side), default=0)
            quote += (price, float(sum(size for own, at, size in resting if (own, at) == (side, price))))
        quotes.append(quote)
    return quotes, +counts


def random_messages(seed, kind, count, ids):
    draw = Random(seed)
    for ts in range(count):
        message = {"ts": ts, "kind": "clear" if draw.random() < 0.003 else kind}
        message |= {"side": draw.choice(("bid", "ask")), "price": draw.randrange(-ids, ids) / 4}
        message |= {"size": draw.choice((0, 0.1, 0.2, 0.3, 7, 100)), "snapshot": ts % 300 in (200, 201, 202)}
        if kind == "order":
            message["order_id"] = draw.randrange(ids) * (2**64 // ids)
            message["action"] = draw.choice(("add", "add", "add", "cancel", "trade", "delete", "modify"))
        yield message


def records_of(*messages):
    return Messages.from_dicts({"ts": 0, "side": "bid", "size": 1} | message for message in messages).records


@given(
    st.integers(0, 10**6),
    st.sampled_from(("order", "level")),
    st.sampled_from((3, 30, 300)),
    st.integers(1, 400),
)
def test_against_a_plain_book_under_any_batching(seed, kind, ids, step):
    messages = list(random_messages(seed, kind, 400, ids))
    records, whole, book = records_of(*messages), DepthBook(), DepthBook()
    quotes, counts = plain_book(messages)
    assert whole.apply(records)[QUOTE].tolist() == quotes
    assert +Counter(whole.counts()) == counts
    pieces = []
    for start in range(0, len(records), step):
        pieces += book.apply(records[start : start + step])[QUOTE].tolist()
        book = DepthBook.from_arrays(book.to_arrays())
    assert pieces == quotes
    assert all(np.array_equal(array, whole.to_arrays()[name]) for name, array in book.to_arrays().items())


def test_only_the_book_is_touched():
    level = {"kind": "level", "price": 2, "ts": 5, "action": "trade", "last": False}
    records = records_of(level, {"kind": "trade", "price": 2}, {"kind": "halt"})
    before = records.copy()
    quotes = DepthBook().apply(records)
    assert (records == before).all() and (quotes[1:] == before[1:]).all()
    assert quotes[["ts", "kind", "action", "flags"]][0].tolist() == (5, ev.QUOTE, ev.EXECUTE, ev.MORE_FOLLOWS)


def test_sequence_gaps_are_counted_but_not_across_a_snapshot():
    book = DepthBook()
    numbers = (7, 8, 8, 10, 11, 50, 51, 1, 2, 2**63 - 1)
    book.apply(
        records_of(*({"kind": "level", "price": 1, "sequence": n, "snapshot": n == 50} for n in numbers))
    )
    assert book.counts()["sequence_gaps"] == 2


def test_past_the_limits_the_best_levels_stay():
    book = DepthBook(max_levels=3)
    added = [{"kind": "level", "price": price} for price in (3, 5, 4, 1, 6, 4.5)]
    removed = [{"kind": "level", "price": price, "size": 0} for price in (6, 5, 4.5)]
    assert book.apply(records_of(*added, *removed))["bid_price"].tolist() == [3, 5, 5, 5, 6, 6, 5, 4.5, 0]
    assert book.counts()["dropped_levels"] == 3
    book = DepthBook(max_orders=2)
    orders = records_of(*({"kind": "order", "action": "add", "price": 1, "order_id": n} for n in range(4)))
    assert book.apply(orders)["bid_size"].tolist() == [1, 2, 2, 2]
    assert book.counts()["dropped_orders"] == 2


def test_a_book_stored_as_one_vector_of_numbers_opens():
    stored = {
        "tally": np.array([1, 1, 1, 2, 7, 0, 50_000, 1_000_000, 1, 2, 3, 4, 5]),
        **{
            "level_key": np.array([9.0, -10]),
            "level_size": np.array([3.0, 4]),
            "level_orders": np.array([1, 0]),
        },
        **{"order_id": np.array([8], "u8"), "order_key": np.array([9.0]), "order_size": np.array([3.0])},
        "order_side": np.array([0], "u1"),
    }
    book = DepthBook.from_arrays(stored)
    cancel = records_of({"kind": "order", "action": "cancel", "price": 9, "order_id": 8, "sequence": 8})
    assert book.apply(cancel)[QUOTE].tolist() == [(9, 2, 10, 4)]
    assert list(book.counts().values())[:5] == [1, 2, 3, 4, 5]


def test_a_stored_book_that_does_not_add_up_is_refused():
    book = DepthBook()
    book.apply(records_of({"kind": "order", "action": "add", "price": 1, "order_id": 1}))
    arrays = book.to_arrays()
    doubled = (arrays["book"].view(np.int64) * 2).view(arrays["book"].dtype)
    for change in ({"order_side": np.array([7])}, {"book": doubled}, {"tally": np.zeros(3)}):
        with pytest.raises(CheckpointError):
            DepthBook.from_arrays(arrays | change)
