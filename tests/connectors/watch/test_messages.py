import socket
from itertools import islice

import numpy as np
import pytest

from fsh_connectors import extras
from fsh_connectors.feeds import open_feed
from fsh_connectors.replay.router import SymbolRouter
from fsh_connectors.watch import playback
from fsh_connectors.watch.board import Board
from fsh_connectors.watch.messages import WatchedProcessor, follow_messages
from fsh_stream import Config
from tests.connectors.replay.markets import DAY, SMALL, jumbled, quotes, read, write


class Clock:
    """Time that passes only in waits."""

    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(playback, "time", clock := Clock())
    return clock


def test_the_page_gets_the_forecasts_of_a_replay(cli, clock):
    late, allowance = jumbled(quotes())
    write("a.jsonl", late)
    cli(f"replay a.jsonl {SMALL} --allow-late {allowance} --out f.jsonl")
    config = Config(window=400, refit_every=300, bins=2)
    board, router = Board(config, "a test"), SymbolRouter(config, int(allowance[:-2]), kind=WatchedProcessor)
    follow_messages(playback.paced(playback.by_symbol(open_feed("a.jsonl")), 7), router, board, "on")
    history, replayed = board.symbols["A"], read("f.jsonl")
    drawn = history.forecasts.since(0)
    assert drawn["ts"].tolist() == [one["ts"] for one in replayed]
    assert drawn["intensity_1"].tolist() == [one["intensity"]["ask"] for one in replayed]
    assert history.events.times().tolist() == [quote["ts"] for quote in quotes()[1:]]
    assert history.mids.since(0)["mid"][-1] == (quotes()[-1]["bid_price"] + quotes()[-1]["ask_price"]) / 2


def test_the_mid_of_an_order_feed_is_that_of_its_book(tmp_path):
    add = {"kind": "order", "action": "add", "size": 1}
    orders = [("bid", 9.0), ("ask", 11.0), ("bid", 8.0), ("bid", 10.0)]
    rows = [
        add | {"ts": 17 * 10**17 + n, "order_id": n, "side": s, "price": p} for n, (s, p) in enumerate(orders)
    ]
    write(tmp_path / "a.jsonl", rows)
    board = Board(Config(), "a test")
    follow_messages(
        open_feed(tmp_path / "a.jsonl"), SymbolRouter(Config(), kind=WatchedProcessor), board, "on"
    )
    assert board.symbols[""].mids.since(0)["mid"].tolist() == [10, 10.5]


def test_symbols_are_played_side_by_side_and_a_night_is_cut_short(tmp_path, clock):
    write(tmp_path / "a.jsonl", quotes("A") + quotes("B", seed=1) + quotes("A", day=1)[:1])
    chunks = playback.paced(playback.by_symbol(open_feed(tmp_path / "a.jsonl")), 10)
    given = [(ts, clock.now) for chunk in chunks for ts in chunk.messages.records["ts"].tolist()]
    (ts, at), start = np.array(given[:-1]).T, quotes()[0]["ts"]
    delays = at - (ts - start) / 1e9 / 10
    assert len(given) == 1801 and -1e-6 < delays.min() <= delays.max() < playback.STEP_SECONDS + 1e-6
    assert given[-1][0] == start + DAY
    assert given[-1][1] - at[-1] == pytest.approx(playback.LONGEST_PAUSE_SECONDS, abs=0.5)


def test_the_demo_goes_on_without_a_jump(monkeypatch):
    monkeypatch.setattr(playback, "_DEMO_EVENTS", 300)
    parts = [chunk.messages.records for chunk in islice(next(playback.demo_market(0)), 3)]
    records = np.concatenate(parts)
    assert np.diff(records["ts"]).min() >= 0 and np.abs(np.diff(records["bid_price"])).max() < 0.011


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("none.csv", "none.csv: no such file"),
        ("bad.csv", "bad.csv, line 3"),
        ("--speed 0", "--speed must be above 0"),
        ("--speed nan", "--speed must be above 0"),
        ("--display-timezone Mars/Base", "--display-timezone: 'Mars/Base' is not a time zone"),
        ("--topic t", "--bootstrap is missing"),
        ("--bootstrap 127.0.0.1:1", "--topic is missing"),
        ("bad.csv --topic t", "no INPUT"),
        ("--allow-origin http://desk", "write HOST or HOST:PORT"),
    ],
)
def test_a_mistake_is_refused_before_the_page_opens(cli, tmp_path, flags, cause):
    (tmp_path / "bad.csv").write_text("time,type\n1,a\nsoon,a\n3,a\n")
    assert cause in cli(f"watch {flags}").error


def test_a_port_in_use_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "choose another --port" in cli(f"watch --port {taken.getsockname()[1]}").error


def test_without_bokeh_the_extra_is_named(cli, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    assert "[watch]" in cli("watch").error


def test_a_book_without_sizes_has_a_mid_and_states_of_the_spread(tmp_path):
    write(
        tmp_path / "a.jsonl",
        [{name: one[name] for name in ("ts", "bid_price", "ask_price")} for one in quotes()],
    )
    board = Board(Config(), "a test")
    follow_messages(
        open_feed(tmp_path / "a.jsonl"), SymbolRouter(Config(), kind=WatchedProcessor), board, "on"
    )
    history = board.symbols[""]
    assert history.is_book and history.mids.written and history.state_names[0] == "spread < 0.8 x usual"
