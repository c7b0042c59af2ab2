import time

import pytest
from bokeh.client import pull_session

from fsh_connectors.watch import page
from fsh_connectors.watch.board import Board
from fsh_connectors.watch.server import WatchServer
from fsh_stream import Config
from tests.connectors.kafka.harness import wait_until
from tests.connectors.watch.forecasts import forecast


@pytest.mark.slow
def test_a_browser_that_stops_reading_holds_up_nothing_and_nothing_piles_up_for_it(monkeypatch):
    board, refreshes, refresh = Board(Config(), "a test"), [], page.Page.refresh
    for symbol in range(500):
        board.add(forecast(0, f"{symbol:0200}"))
    monkeypatch.setattr(page, "REFRESH_MS", 10)
    monkeypatch.setattr(page.Page, "refresh", lambda self: refreshes.append(refresh(self)))

    def stalled():
        before = len(refreshes)
        time.sleep(1)
        return len(refreshes) == before > 1

    with WatchServer(board, "UTC", "127.0.0.1", 0) as server:
        stuck = pull_session(url=server.url)  # reads nothing more
        wait_until(stalled, "the updates to stop")
        board.add(forecast(1, "NEW"))
        other = pull_session(url=server.url)
        assert other.document.get_model_by_name("table").source.data["symbol"][-1] == "NEW"
        for session in (stuck, other):
            session.close()
