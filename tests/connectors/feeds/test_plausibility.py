import numpy as np
import pytest

from fsh_connectors.cli.app import run
from fsh_connectors.feeds import open_feed
from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import T0, dicts, quotes_of, write


def warnings_of(path, **options):
    feed = open_feed(path, **options)
    return dicts(feed), " ".join(feed.warnings)


def test_a_sound_book_raises_no_doubt(tmp_path):
    assert warnings_of(write(tmp_path, s.quote_table(s.walk())))[1] == ""


ONE_SIDE_A_ROW = [
    ("", "", *row[2:]) if n % 2 else (*row[:2], "", "") for n, row in enumerate([(1, 5, 2, 5)] * 60)
]
TWO_BOOKS = [(*row, "A") for row in s.walk(100)] + [(*row, "AB"[n % 2]) for n, row in enumerate(s.walk(100))]
TWO_BOOKS = [(bid + 50 * (c == "B"), x, ask + 50 * (c == "B"), y, c) for bid, x, ask, y, c in TWO_BOOKS]


@pytest.mark.parametrize(
    ("text", "first", "sign", "flag", "options", "last_quote"),
    [
        (
            s.quote_table(s.walk(), header="time,ask,ask_size,bid,bid_size"),
            {},
            "crossed at 100%",
            "--columns bid_price=",
            {"columns": "bid_price=2,bid_size=3,ask_price=4,ask_size=5"},
            s.walk()[-1],
        ),
        (
            s.quote_table(ONE_SIDE_A_ROW),
            {"blank": "empty"},
            "one side is empty",
            "--blank unchanged",
            {"blank": "unchanged"},
            (1, 5, 2, 5),
        ),
        (
            s.quote_table(TWO_BOOKS, header="time,bid,bid_size,ask,ask_size,which"),
            {},
            "the mid flips",
            "--columns symbol=",
            {"columns": "symbol=which"},
            TWO_BOOKS[-1][:4],
        ),
        (
            s.quote_table([(1, 5, 2, 5)], ["2024-03-15,14:30:00"], "session,time,bid,bid_size,ask,ask_size"),
            {},
            "starts on 1970-01-01",
            "--columns date=",
            {"columns": "date=session"},
            (1, 5, 2, 5),
        ),
        (
            s.quote_table([(1, 5, 2, 5)], ["45366.60416666667"]),
            {"time_unit": "d"},
            "starts on 2094",
            "--time-format",
            {"time_format": "excel"},
            (1, 5, 2, 5),
        ),
    ],
    ids=["crossed", "one-sided", "flips", "1970", "2094"],
)
def test_each_doubt_advises_a_flag_that_ends_it(tmp_path, text, first, sign, flag, options, last_quote):
    path = write(tmp_path, text)
    _, said = warnings_of(path, **first)
    assert sign in said and flag in said
    found, said = warnings_of(path, **options)
    assert (said, found[0]["ts"], quotes_of(found)[-1]) == ("", T0, last_quote)


def test_mixed_books_of_levels_show_in_the_uncrossing(tmp_path):
    rows = [
        ("level", side, price + 9 * book, 1, "AB"[book])
        for book in (0, 1)
        for side, price in (("bid", 1), ("ask", 2))
    ]
    path = write(tmp_path, s.quote_table(rows * 10, header="time,kind,side,price,size,which"))
    assert "removed to uncross the book" in warnings_of(path)[1]
    assert "uncross" not in warnings_of(path, columns="venue=which")[1]


@pytest.mark.slow
def test_replay_warns_of_an_integral_far_from_1_and_max_gap_mends_it(tmp_path, capsys):
    gaps = np.random.default_rng(0).exponential(0.01, 3000)
    gaps[2500::100] = 600
    path = write(tmp_path, s.quote_table(s.walk(3000), [T0 + int(t * 1e9) for t in np.cumsum(gaps)]))
    assert run(["replay", str(path), "--bins", "1"]) == 0
    assert "the integral is" in capsys.readouterr().err
    assert run(["replay", str(path), "--bins", "1", "--max-gap", "1m"]) == 0
    assert "the integral is" not in capsys.readouterr().err
