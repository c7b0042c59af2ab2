"""What one browser sees. It pulls from the board on a timer, so the source never waits for it."""

import time
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from bokeh import models
from bokeh.document import Document
from bokeh.events import ClientReconnected, ConnectionLost

from fsh_connectors.display import duration
from fsh_connectors.watch.board import FORECASTS_KEPT, Board, SymbolHistory
from fsh_connectors.watch.charts import Charts, layout_of
from fsh_connectors.watch.table import NO_SYMBOL, SymbolTable
from fsh_stream.units import SECOND

REFRESH_MS = 1_000
_LONGEST_WAIT_SECONDS = 10.0  # for the browser's answer, which a reconnection may lose
_ANSWER = "requestAnimationFrame(() => setTimeout(() => title.tags = cb_obj.tags, 100))"
_SPANS = (60, 180, FORECASTS_KEPT)  # in forecasts
_ZONES = (
    *("UTC", "local", "America/New_York", "America/Chicago", "Europe/London", "Europe/Berlin"),
    *("Asia/Kolkata", "Asia/Hong_Kong", "Asia/Tokyo", "Australia/Sydney"),
)
_FONT = {"font": "13px/1.4 system-ui, sans-serif"}


def _text(name: str, **styles: str) -> models.Div:
    return models.Div(name=name, disable_math=True, margin=0, styles=_FONT | styles)


def _span_options(history: SymbolHistory) -> list[Any]:
    """Durations if the forecasts come on a clock."""
    steps = np.diff(history.forecasts.times())
    step = int(steps.min()) if len(steps) else 0
    if step and np.median(steps) == step:
        return [(str(count), duration(count * step / SECOND, 2)) for count in _SPANS]
    return [(str(count), f"last {count:,}") for count in _SPANS]


class Page:
    def __init__(self, document: Document, board: Board, zone: str) -> None:
        self._document, self._board = document, board
        self._table, self._status = SymbolTable(), _text("status")
        self._title = _text("title", font="600 18px system-ui, sans-serif", flex="1 1 60px")
        self._pause = models.Toggle(name="pause", label="Pause", width=72, height=31, margin=0)
        self._span = models.Select(name="span", value=str(_SPANS[1]), margin=0, width=104)
        zones = [(name, name.rpartition("/")[2].replace("_", " ")) for name in dict.fromkeys((zone, *_ZONES))]
        self._zone = models.Select(name="zone", value=zone, options=zones, margin=0, width=110)
        self._waiting = _text("waiting", padding="12px 0")
        self._waiting.text = "Waiting for a forecast. The first run compiles for about a minute."
        self._column = models.Column(name="charts", sizing_mode="stretch_width")
        self._column.children = [self._waiting]
        self._charts: Charts | None = None
        self._chosen = 0  # a row of the table
        self._drawn: object = None

    def start(self) -> None:
        document = self._document
        document.title = "fsh-stream"
        document.template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        for root in (self._status, self._table.widget, self._title, self._pause, self._span, self._zone):
            document.add_root(root)
        document.add_root(self._column)
        for event, hidden in ((ConnectionLost, "false"), (ClientReconnected, "true")):
            document.js_on_event(
                event, models.CustomJS(code=f"document.getElementById('lost').hidden = {hidden}")
            )
        self._table.source.selected.on_change("indices", self._choose)
        self._pause.on_change("active", self._redraw)
        self._span.on_change("value", self._resume)
        self._zone.on_change("value", self._set_zone)
        self.refresh()
        self._column.js_on_change("tags", models.CustomJS(args={"title": self._title}, code=_ANSWER))
        document.add_periodic_callback(self._refresh_when_drawn, REFRESH_MS)

    def _refresh_when_drawn(self) -> None:
        """The browser echoes each update's time once it has drawn it, so a slow one does not fall behind."""
        sent, now = self._column.tags, time.monotonic()
        # Until its first echo, it may have missed the update while it was still loading.
        if self._title.tags in ([], sent) or now - sent[0] > _LONGEST_WAIT_SECONDS:
            self.refresh()
            self._column.tags = [now]

    def _choose(self, attr: str, old: Any, new: list[int]) -> None:
        if new and new[0] != self._chosen and 0 <= new[0] < len(self._board.symbols):
            self._chosen = new[0]
            self._resume(attr, old, new)

    def _resume(self, attr: str, old: Any, new: Any) -> None:
        self._pause.active = False
        self._redraw(attr, old, new)

    def _redraw(self, attr: str, old: Any, new: Any) -> None:
        paused = self._pause.active
        self._pause.update(
            label="Resume" if paused else "Pause", button_type="primary" if paused else "default"
        )
        self._drawn = None
        self.refresh()

    def _set_zone(self, attr: str, old: str, new: str) -> None:
        if self._charts:
            self._charts.set_zone(new)

    def refresh(self) -> None:
        """Changes are only queued here. Bokeh sends them after the lock is released."""
        board = self._board
        with board.lock:
            self._show_status()
            if self._pause.active or not board.symbols:
                return
            self._table.update(board.symbols, time.time())
            self._table.source.selected.indices = [self._chosen]
            name, history = list(board.symbols.items())[self._chosen]
            quiet = ' <small style="color: #808080">is quiet</small>' * history.is_quiet(time.time())
            self._title.text = (
                f'<span style="overflow-wrap: anywhere">{escape(name or NO_SYMBOL)}</span>{quiet}'
            )
            drawn = name, history.forecasts.written, history.outcomes.written
            if drawn != self._drawn:
                self._draw(history)
                self._drawn = drawn

    def _show_status(self) -> None:
        board, (text, is_fault) = self._board, self._board.status
        count = len(board.symbols)
        facts = [board.source, f"{count:,} symbol{'s' * (count != 1)}"]
        facts += [f"left out {number:,}: {why}" for why, number in board.left_out.items()]
        if self._pause.active and not is_fault:
            text = "paused"
        style = "background: #cc3311; color: #fff; padding: 2px 6px; border-radius: 3px" if is_fault else ""
        self._status.text = (
            f'{escape(" · ".join(facts))} · <b role="{"alert" if is_fault else "status"}" style="{style}">'
            f"{escape(text)}</b>"
        )

    def _draw(self, history: SymbolHistory) -> None:
        if not history.forecasts.written:
            self._column.children, self._charts = [self._waiting], None
            return
        config = self._board.config
        layout = layout_of(history, config)
        if self._charts is None or self._charts.layout != layout:
            self._charts = Charts(layout, self._pause, self._zone)
        self._charts.update(history, int(self._span.value))
        self._column.children = self._charts.parts
        self._span.options = _span_options(history)
