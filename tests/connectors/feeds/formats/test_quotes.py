from itertools import pairwise

import pytest

from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, column, quotes_of, read, refusal, write

HEADER = "time,bid,bid_size,ask,ask_size"


def interleaved(books):
    return [(*book[row], label) for row in range(60) for label, book in books.items()]


def by_symbol(messages):
    return {
        symbol: quotes_of(m for m in messages if m.get("symbol") == symbol)
        for symbol in column(messages, "symbol")
    }


@pytest.mark.parametrize(("name", "price"), [("Code", 130), ("src", 100), ("ISIN", 100), ("exchange", 100)])
def test_books_are_told_apart_under_any_column(tmp_path, name, price):
    books = {"A": s.walk(), "B": s.walk(seed=1, price=price)}
    path = write(tmp_path, s.quote_table(interleaved(books), header=f"{HEADER},{name}"))
    assert by_symbol(read(path)) == books
    assert list(by_symbol(read(path, columns="symbol=,venue="))) == [None]


@pytest.mark.parametrize("name", ["EX", "src"])
def test_each_venue_of_a_symbol_has_a_book(tmp_path, name):
    books = {"X,N": s.walk(), "X,P": s.walk(seed=1)}
    path = write(tmp_path, s.quote_table(interleaved(books), header=f"{HEADER},symbol,{name}"))
    assert by_symbol(read(path)) == {"X": books["X,N"], "X@P": books["X,P"]}


def test_a_column_that_only_describes_the_quotes_parts_nothing(tmp_path):
    rows = [
        (bid + n // 7, *rest[:1], rest[1] + n // 7 + n % 2, rest[2])
        for n, (bid, *rest) in enumerate(s.walk())
    ]
    described = [(*row, "RC"[n % 3 == 0], row[2] - row[0], row[0] + row[2]) for n, row in enumerate(rows)]
    assert by_symbol(read(write(tmp_path, s.quote_table(described, header=f"{HEADER},code,gap,sum")))) == {
        None: rows
    }


def changes_only(rows, width):
    """With a blank for each side, or each cell, that is as in the row before."""
    blanked = [rows[0]]
    for before, row in pairwise(rows):
        same = [row[at : at + width] == before[at : at + width] for at in range(0, 4, width)]
        blanked.append(["" if same[at // width] else cell for at, cell in enumerate(row)])
    return blanked


def test_a_blank_side_that_means_unchanged(tmp_path, small_blocks):
    path = write(tmp_path, s.quote_table(changes_only(s.walk(), 2)))
    assert quotes_of(read(path)) == s.walk()
    for blank in (" ", "NA"):
        rows = [[cell or blank for cell in row] for row in changes_only(s.walk(), 2)]
        assert quotes_of(read(write(tmp_path, s.quote_table(rows), "other.csv"))) == s.walk()
    assert any(None in quote for quote in quotes_of(read(path, blank="empty")))
    small_blocks()
    path = write(tmp_path, s.quote_table(changes_only(s.walk(), 1)))
    assert quotes_of(read(path, blank="unchanged")) == s.walk()


def test_a_blank_side_that_means_empty(tmp_path):
    rows = [row for quote in s.walk() for row in (quote, (*quote[:2], "", ""))]
    assert column(read(write(tmp_path, s.quote_table(rows))), "ask_size")[1::2] == [0] * 60


def test_an_unknown_recording_is_not_called_a_lobster_book(tmp_path):
    assert "LOBSTER" not in refusal(write(tmp_path, f'{T0} {{"a":1,"b":[[2,3]],"c":4}}\n' * 30))


def test_blanks_that_may_mean_either_are_refused(tmp_path):
    rows = [(*quote[:2], "", "") if n % 3 == 0 else quote for n, quote in enumerate(s.walk(200))]
    path = write(tmp_path, s.quote_table([(row[0], n + 1, *row[2:]) for n, row in enumerate(rows)]))
    assert "--blank empty or --blank unchanged" in refusal(path)
    assert read(path, blank="empty")[3]["ask_size"] == 0
    assert read(path, blank="unchanged")[3]["ask_size"] == rows[2][3]


@pytest.mark.parametrize(
    "message",
    [
        {"type": "delta", "ts": T0, "data": {"bids": [["1", "2"]]}},
        {"type": "book", "time": "2024-03-15T14:30:00Z", "asks": [{"px": 1, "qty": 2}]},
        {"type": "update", "time": T0, "side": "buy", "price": 1, "size": 2},
        {"type": "update", "ts": T0, "side": "buy", "price": 1, "size": 2},
    ],
)
def test_a_book_feed_with_a_type_is_no_table_of_events(tmp_path, message):
    path = write(tmp_path, s.json_lines(message, message))
    assert "--format events" in refusal(path)
    assert column(read(path, format="events"), "ts") == [T0, T0]
