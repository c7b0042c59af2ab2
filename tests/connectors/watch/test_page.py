"""The real command in headless Chromium. The fixture `open_tab` also fails on any console error."""

import json
import signal
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from fsh_connectors.kafka.broker import LocalBroker
from fsh_connectors.kafka.clients import Clients, close_all, confirm
from fsh_connectors.kafka.settings import Connection
from fsh_connectors.kafka.topics import open_admin
from tests.connectors.kafka.conftest import java
from tests.connectors.replay.markets import merged, quotes, write
from tests.connectors.watch.browser import PATIENCE
from tests.connectors.watch.forecasts import OPEN, forecast

__all__ = ["java"]
pytestmark = pytest.mark.slow

TAG = '<img src=x onerror="alert(1)">'


def test_the_demo_fills_moves_switches_symbol_pauses_and_zooms(watch, open_tab):
    process = watch()
    tab = open_tab(process.url)
    tab.wait_until(lambda: len(tab.rows()) == 6 and len(tab.drawn("forecasts", "x")) > 100)
    tab.sees("on the best average")
    assert tab.drawn("mids", "mid") and tab.drawn("events", "type") and tab.drawn("outcomes", "observed")
    first = tab.time_range()
    tab.wait_until(lambda: tab.time_range()[1] > first[1])

    tab.choose(1)
    tab.page.locator("nav").get_by_text("BUSY").wait_for()

    box = tab.chart(0)
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    tab.wait_until(
        lambda: tab.page.mouse.move(x, y, steps=2) or tab.page.mouse.move(x + 9, y) or tab.shows("mid:")
    )
    tab.page.mouse.down()
    tab.page.mouse.move(x + 150, y, steps=5)
    tab.page.mouse.up()
    tab.sees("paused")
    (start, end), held = tab.time_range(), tab.drawn("forecasts", "x")
    assert end - start < (held[-1] - held[0]) / 3

    # A second browser goes on while the first is paused.
    phone = open_tab(process.url, width=390, height=844)
    phone.wait_until(lambda: max(phone.drawn("forecasts", "x"), default=0) > held[-1] + 2_000)
    assert phone.page.evaluate("document.documentElement.scrollWidth") <= 390
    assert tab.time_range() == [start, end] and tab.drawn("forecasts", "x") == held

    tab.page.get_by_role("button", name="Resume").click()
    tab.wait_until(lambda: tab.time_range()[1] > held[-1])
    assert tab.errors == phone.errors == []
    process.send_signal(signal.SIGINT)
    assert process.wait(PATIENCE) == 0
    tab.page.locator("#lost").wait_for()
    for one in (tab, phone):  # with the server gone, Bokeh logs its attempts to reach it
        one.page.close()
        one.errors.clear()


def test_a_file_is_shown_in_the_chosen_zone_and_a_tag_stays_text(watch, open_tab, tmp_path):
    write(tmp_path / "a.jsonl", merged(quotes("Z", count=300), quotes(TAG, count=300)))
    tab = open_tab(watch("a.jsonl", "--speed", 1e6, "--display-timezone", "Asia/Tokyo").url)
    tab.sees("the input has ended")
    tab.wait_until(lambda: len(tab.rows()) == 2)
    heading = tab.page.locator(".slick-header-column").first
    for order in ([TAG, "Z"], ["Z", TAG]):
        heading.click()
        tab.wait_until(lambda order=order: [row[0] for row in tab.rows()] == order)
    tab.choose(0)
    tab.page.locator("nav").get_by_text("Z", exact=True).wait_for()
    tab.choose(1)
    tab.page.locator("nav").get_by_text(TAG).wait_for()
    tab.wait_until(lambda: all("quiet" in row[-1] for row in tab.rows()))
    assert [row[0] for row in tab.rows()] == ["Z", TAG] and tab.page.locator("img").count() == 0
    assert tab.time_range()[1] == tab.drawn("forecasts", "x")[-1]

    axis = "Bokeh.documents[0].get_model_by_name('time axis')"
    label = (
        f"{axis}.formatter.doFormat([{OPEN // 10**6}, {OPEN // 10**6 + 1000}])[0] + ' ' + {axis}.axis_label"
    )
    assert tab.page.evaluate(label) == "23:30:00 time (Asia/Tokyo)"
    tab.page.locator("select").last.select_option(label="New York")
    tab.wait_until(lambda: tab.page.evaluate(label) == "09:30:00 time (America/New_York)")


def test_an_event_stream_on_standard_input_is_followed_until_a_bad_row(watch, open_tab):
    process, names = watch("-"), [TAG, "$$x^$$"]

    def send(rows):
        process.stdin.writelines(json.dumps({"time": row / 2, "type": names[row % 2]}) + "\n" for row in rows)
        process.stdin.flush()

    send(range(40))
    tab = open_tab(process.url)
    for name in names:
        tab.sees(name)
    tab.sees("Running scores")
    assert tab.page.locator(".bk-Figure").count() == 4 and tab.page.locator("img").count() == 0
    send([40, 41, 42])
    tab.wait_until(lambda: tab.drawn("events", "x")[-1:] == [21])
    send([3])
    tab.sees("stopped: standard input, line 44")
    tab.page.close()
    process.send_signal(signal.SIGINT)
    assert process.wait(PATIENCE) == 2


def test_a_topic_is_read_committed_through_a_restart_of_the_broker(java, watch, open_tab, tmp_path):
    broker = LocalBroker(tmp_path / "broker")
    clients = Clients(Connection(bootstrap=broker.address(), broker_timeout=f"{PATIENCE}s"))

    def send(forecasts, commit=True):
        producer = clients.producer(transactional_id="service")
        producer.init_transactions()
        producer.begin_transaction()
        confirm(producer, [producer.send("forecasts", json.dumps(one).encode()) for one in forecasts])
        (producer.commit_transaction if commit else producer.abort_transaction)()
        close_all(producer.close)

    try:
        broker.start()
        tab = open_tab(watch("--bootstrap", broker.address(), "--topic", "forecasts").url)
        tab.sees("there is no topic forecasts yet")
        with open_admin(clients) as topics:
            topics.ensure("forecasts", 1)
        send([forecast(0, "ABORTED")], commit=False)
        send([*(forecast(second, TAG) for second in range(20)), "no forecast"])
        tab.sees("left out 1: not a forecast")
        tab.wait_until(lambda: len(tab.drawn("forecasts", "x")) == 20)
        assert not tab.shows("Running scores") and not tab.shows("higher or lower")

        broker.kill()
        tab.sees("trying again")
        broker.start()
        price = {"p_up": 0.3, "p_down": 0.1, "count_low": 0, "count_high": 5}
        send(forecast(second, TAG, horizon=price) for second in range(20, 30))
        tab.sees("higher or lower")
        tab.wait_until(lambda: len(tab.drawn("forecasts", "x")) == 30 and not tab.shows("trying again"))
        assert [row[:4] for row in tab.rows()] == [[TAG, "1.0\N{MULTIPLICATION SIGN}", "+20%", "0 to +0.33"]]
        assert tab.shows("left out 1:")  # nothing was read twice
    finally:
        broker.kill()


def test_the_websocket_is_refused_to_a_page_of_another_origin(watch):
    url = urlsplit(watch("--allow-origin", "desk.example:80").url)

    def status(origin):
        connection = HTTPConnection(url.netloc, timeout=PATIENCE)
        upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
        key = {"Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==", "Sec-WebSocket-Protocol": "bokeh, token"}
        connection.request("GET", "/ws", headers=upgrade | key | {"Origin": origin})
        try:
            return connection.getresponse().status
        finally:
            connection.close()

    origins = f"http://{url.netloc}", "http://desk.example", "http://other.example", "http://127.0.0.1:1"
    assert list(map(status, origins)) == [101, 101, 403, 403]
