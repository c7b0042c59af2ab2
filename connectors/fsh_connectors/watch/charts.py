"""One symbol's charts, on one time axis."""

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from bokeh import models
from bokeh.events import RangesUpdate
from bokeh.plotting import figure

from fsh_connectors.display import COLOURS, FAINT, INK, duration, is_date
from fsh_connectors.watch.board import EVENTS_KEPT, HORIZON_FIELDS, SymbolHistory
from fsh_stream.config import Config
from fsh_stream.messages.labels import display_order
from fsh_stream.typing import Array
from fsh_stream.units import NANOSECONDS

BLUE, ORANGE, GREEN, PURPLE = COLOURS[:4]
_LEFT_PIXELS, _MOST_STATE_TICKS, _LONGEST_TICK = 96, 8, 15
_TIME = """
const timeZone = zone.value == "local" ? undefined : zone.value
const show = (options) => new Date(ms).toLocaleString("sv", {timeZone, ...options})
const clock = {hour: "2-digit", minute: "2-digit", second: "2-digit"}
"""
_TICK = f"""const ms = tick, step = Math.abs(ticks[1] - ticks[0]); {_TIME}
if (step >= 864e5) return show({{dateStyle: "short"}})
if (step >= 216e5) return show({{dateStyle: "short", timeStyle: "short"}})
return show(step < 1000 ? {{...clock, fractionalSecondDigits: 3}} : clock).replace(",", ".")"""
_FOLLOW = """
const x = source.data.x
if (!pause.active && x.length > 1) range.setv({start: source.data.start[0], end: x[x.length - 1]})"""


class Layout(NamedTuple):
    """All that decides which charts there are. While it stays the same, only their data are replaced."""

    types: tuple[str, ...]
    states: tuple[str, ...]
    by_imbalance: bool
    is_book: bool
    has_price: bool
    has_interval: bool
    has_messages: bool
    dated: bool
    horizon: str
    unit: str


def _state_order(history: SymbolHistory) -> list[Any]:
    return list(history.state_names or display_order(history.states))


def layout_of(history: SymbolHistory, config: Config) -> Layout:
    return Layout(
        history.types,
        tuple(history.state_names.get(state, str(state)) for state in _state_order(history)),
        bool(history.state_names) and config.state_from == "imbalance",
        history.is_book,
        history.has_price,
        history.has_interval,
        history.has_messages,
        is_date(history.ts),
        duration(history.horizon_seconds),
        (config.for_book() if history.is_book else config).time_unit,
    )


def _key(colour: str, label: str) -> str:
    return f'<span style="white-space: nowrap"><span style="color: {colour}">■</span> {escape(label)}</span>'


def _steps(columns: dict[str, Array], end: float) -> dict[str, Array]:
    """Hold the last row to the right edge."""
    if not len(columns["x"]):
        return columns
    held = {name: np.append(column, column[-1]) for name, column in columns.items()}
    held["x"][-1] = max(end, held["x"][-1])
    return held


class Charts:
    def __init__(self, layout: Layout, pause: models.Toggle, zone: models.Select) -> None:
        self.layout, self._pause, self._zone = layout, pause, zone
        self._range = models.Range1d(0, 1, syncable=False, name="time")
        rates = [f"intensity{end}_{n}" for end in ("", "_low", "_high") for n in range(len(layout.types))]
        self._fields = {
            "outcomes": ["observed", "count_gain", "price_gain", "covered"],
            "events": ["type"],
            "mids": ["mid"],
            "forecasts": [*rates, *HORIZON_FIELDS, "expected", "imbalance", "state", "fall", "start"],
        }
        self._sources = {
            ring: models.ColumnDataSource({field: [] for field in ("x", *fields)}, name=ring)
            for ring, fields in self._fields.items()
        }
        follow = models.CustomJS(
            args={"source": self._sources["forecasts"], "range": self._range, "pause": pause}, code=_FOLLOW
        )
        self._sources["forecasts"].js_on_change("data", follow)
        pause.js_property_callbacks = {"change:active": [follow]}
        self._crosshair = models.Span(dimension="height", line_color=FAINT)
        self._scores = self._heading("")
        self.parts: list[Any] = []
        if layout.is_book and layout.has_messages:
            self._mid()
        if layout.has_price:
            self._price()
        self._intensity()
        if layout.has_messages:
            self._events()
        self._counts()
        if len(layout.states) > 1:
            self._state()
        if layout.has_messages:
            self._running_scores()
        self._time_axis(self.parts[-1])

    def update(self, history: SymbolHistory, forecasts: int) -> None:
        """Show the time of the last `forecasts` forecasts. Call it with the board's lock."""
        times = history.forecasts.times()[-forecasts - 1 :]
        scale = NANOSECONDS["ms" if self.layout.dated else self.layout.unit]
        order = _state_order(history)
        places = np.array([*(order.index(state) for state in history.states), np.nan])
        for ring, source in self._sources.items():
            rows = getattr(history, ring).since(times[0])
            blank = np.full(len(rows["ts"]), np.nan)
            data = {"x": rows["ts"] / scale} | {name: rows.get(name, blank) for name in self._fields[ring]}
            if ring == "forecasts":
                data["state"] = places[np.nan_to_num(data["state"], nan=-1).astype(int)]
                if not len(source.data["x"]):  # later the browser moves the range, so that no zoom is undone
                    self._range.update(
                        start=times[0] / scale - (times[0] == history.ts), end=history.ts / scale
                    )
                data["fall"], data["start"] = -data["p_down"], np.full(len(blank), times[0] / scale)
            elif ring == "outcomes":
                self._scores.text = self._score_text(data)
            source.data = _steps(data, history.ts / scale) if ring == "mids" else data

    def _heading(self, text: str) -> models.Div:
        style = {"font": "12px/1.4 system-ui, sans-serif", "color": "#555"}
        return models.Div(
            text=text, disable_math=True, margin=(3, 0, 0, 0), styles=style, sizing_mode="stretch_width"
        )

    def _panel(self, title: str | None, keys: Sequence[str], unit: str, height: int, **options: Any) -> Any:
        plot = figure(
            x_range=self._range,
            frame_height=height,
            sizing_mode="stretch_width",
            min_border_left=_LEFT_PIXELS,
            min_border_right=12,
            min_border_top=6,
            min_border_bottom=6,
            tools=[
                drag := models.BoxZoomTool(dimensions="width"),
                wheel := models.WheelZoomTool(dimensions="width", modifiers={"ctrl": True}),
                models.CrosshairTool(overlay=self._crosshair),
            ],
            active_drag=drag,
            active_scroll=wheel,
            toolbar_location=None,
            outline_line_color="#e4e4e4",
            y_axis_label=unit,
            **options,
        )
        plot.js_on_event(
            RangesUpdate, models.CustomJS(args={"pause": self._pause}, code="pause.active = true")
        )
        plot.xaxis.visible = False
        plot.xaxis.ticker = plot.xgrid.ticker = self._ticker()
        plot.grid.grid_line_color = "#f0f0f0"
        plot.axis.axis_line_color = plot.axis.minor_tick_line_color = plot.axis.major_tick_line_color = None
        plot.axis.axis_label_text_font_style = "normal"
        plot.axis.axis_label_text_font_size = plot.axis.major_label_text_font_size = "11px"
        plot.yaxis.ticker.desired_num_ticks = 3
        heading = f'<b style="color: {INK}">{escape(title or "")}</b> &ensp;{" &ensp;".join(keys)}'
        self.parts += [self._heading(heading) if title else self._scores, plot]
        return plot

    def _ticker(self) -> Any:
        kind = models.DatetimeTicker if self.layout.dated else models.BasicTicker
        return kind(desired_num_ticks=5)

    def _time_axis(self, plot: Any) -> None:
        plot.xaxis.visible = True
        plot.xaxis.name = "time axis"
        if not self.layout.dated:
            plot.xaxis.axis_label = f"time in {self.layout.unit}"
            return
        # The zone is named in the arguments, so that a new choice draws the axis again.
        plot.xaxis.formatter = models.CustomJSTickFormatter(args={"zone": self._zone}, code=_TICK)
        self.set_zone(self._zone.value)

    def set_zone(self, zone: str) -> None:
        if self.layout.dated:
            self.parts[-1].xaxis.axis_label = f"time ({zone})"

    def _hover(self, plot: Any, renderer: Any, tooltips: list[tuple[str, str]], mode: str = "vline") -> None:
        code = f"""const ms = value; {_TIME}
        return show({{dateStyle: "short"}}) + " " + show(clock)"""
        formatters = {"@x": models.CustomJSHover(args={"zone": self._zone}, code=code)}
        time = ("time", "@x{custom}" if self.layout.dated else "@x{0,0.[000]}")
        plot.add_tools(
            models.HoverTool(
                renderers=[renderer],
                tooltips=[time, *tooltips],
                formatters=formatters if self.layout.dated else {},
                mode=mode,
                line_policy="nearest",
                limit=1,
            )
        )

    def _name_ticks(self, plot: Any, names: Sequence[str], most: int) -> None:
        ticks = range(0, len(names), -(-len(names) // most) or 1)
        plot.yaxis.ticker = plot.ygrid.ticker = models.FixedTicker(ticks=list(ticks))
        short = [name if len(name) <= _LONGEST_TICK else name[: _LONGEST_TICK - 1] + "…" for name in names]
        # A plain string between dollar signs would be set as a formula.
        plot.yaxis.major_label_overrides = {tick: models.PlainText(short[tick]) for tick in ticks}

    def _mid(self) -> None:
        plot, source = self._panel("Mid", [], "price", 84), self._sources["mids"]
        plot.step("x", "mid", source=source, mode="after", color=INK, line_width=1.3)
        plot.yaxis.formatter = models.BasicTickFormatter(use_scientific=False)
        self._hover(plot, plot.line("x", "mid", source=source, alpha=0), [("mid", "@mid{0.00[000000]}")])

    def _price(self) -> None:
        keys = [_key(BLUE, "higher"), _key(ORANGE, "lower")]
        plot = self._panel(
            f"Chance that the mid is higher or lower in {self.layout.horizon}", keys, "chance", 84
        )
        source = self._sources["forecasts"]
        for field, colour in (("fall", ORANGE), ("p_up", BLUE)):
            plot.varea("x", 0, field, source=source, color=colour, alpha=0.25)
            line = plot.line("x", field, source=source, color=colour, line_width=1.2)
        plot.yaxis.formatter = models.CustomJSTickFormatter(
            code="return +Math.abs(100 * tick).toFixed(3) + '%'"
        )
        chances = [("higher", "@p_up{0.0%}"), ("lower", "@p_down{0.0%}")]
        self._hover(
            plot, line, [*chances, ("expected move", "@expected_move"), ("volatility", "@volatility")]
        )

    def _intensity(self) -> None:
        types, source, tooltips = self.layout.types, self._sources["forecasts"], []
        keys = list(map(_key, COLOURS, types))
        plot = self._panel(
            "Intensity, with 90% bands", keys, f"per {self.layout.unit}", 96, y_axis_type="log"
        )
        plot.yaxis.formatter = models.CustomJSTickFormatter(code="return String(+tick.toPrecision(3))")
        lines = []
        for number, (name, colour) in enumerate(zip(types, COLOURS, strict=False)):
            mean, low, high = (f"intensity{end}_{number}" for end in ("", "_low", "_high"))
            plot.varea("x", low, high, source=source, color=colour, alpha=0.2)
            lines.append(plot.line("x", mean, source=source, color=colour, line_width=1.2))
            tooltips.append((name, f"@{mean} (@{low} to @{high})"))
        if lines:
            self._hover(plot, lines[0], tooltips)

    def _events(self) -> None:
        rows = max(1, len(self.layout.types))
        plot = self._panel(
            "Events", [f"up to the last {EVENTS_KEPT:,}"], "", 15 * rows, y_range=(rows - 0.5, -0.5)
        )
        colours = models.LinearColorMapper(palette=COLOURS, low=-0.5, high=len(COLOURS) - 0.5)
        colour = {"field": "type", "transform": colours}
        source = self._sources["events"]
        plot.scatter(
            "x", "type", source=source, marker="dash", angle=np.pi / 2, size=11, color=colour, alpha=0.5
        )
        self._name_ticks(plot, self.layout.types, rows)

    def _counts(self) -> None:
        keys = [
            _key(GREEN, "expected" + ", with its 90% interval" * self.layout.has_interval),
            *[_key(INK, "observed")] * self.layout.has_messages,
        ]
        plot = self._panel(f"Events in the next {self.layout.horizon}", keys, "events", 96)
        source = self._sources["forecasts"]
        plot.varea("x", "count_low", "count_high", source=source, color=GREEN, alpha=0.2)
        line = plot.line("x", "expected", source=source, color=GREEN, line_width=1.5)
        interval = [("90%", "@count_low{0} to @count_high{0}")] * self.layout.has_interval
        plot.scatter("x", "observed", source=self._sources["outcomes"], color=INK, size=3, line_color=None)
        self._hover(plot, line, [("expected", "@expected{0.00}"), *interval])

    def _state(self) -> None:
        names, source = self.layout.states, self._sources["forecasts"]
        title = (
            "State: the imbalance, from -1 (all ask) to +1 (all bid)" if self.layout.by_imbalance else "State"
        )
        height = 13 * min(len(names), _MOST_STATE_TICKS)
        plot = self._panel(title, [], "", max(height, 32), y_range=(-0.5, len(names) - 0.5))
        plot.step("x", "state", source=source, mode="after", color=INK, line_width=1)
        self._name_ticks(plot, names, _MOST_STATE_TICKS)
        line = plot.line("x", "state", source=source, alpha=0)
        self._hover(plot, line, [("imbalance", "@imbalance{+0.00}")] * self.layout.is_book)

    def _running_scores(self) -> None:
        plot, source = self._panel(None, [], "loss saved", 64), self._sources["outcomes"]
        plot.yaxis.formatter = models.NumeralTickFormatter(format="+0.[0]%")
        plot.line("x", 0, source=source, color=FAINT)
        line = plot.line("x", "count_gain", source=source, color=GREEN, line_width=1.5)
        plot.line("x", "price_gain", source=source, color=PURPLE, line_width=1.5, line_dash="4 2")
        price = [("price", "@price_gain{+0.0%}")] * self.layout.has_price
        self._hover(plot, line, [("counts", "@count_gain{+0.0%}"), *price])

    def _score_text(self, outcomes: dict[str, Array]) -> str:
        last = {name: column[-1] for name, column in outcomes.items() if np.isfinite(column[-1:]).any()}
        keys = [
            _key(colour, f"{what} {last[field]:+.1%} on {baseline}")
            for field, colour, what, baseline in (
                ("count_gain", GREEN, "counts", "the best average"),
                ("price_gain", PURPLE, "price", "the imbalance model"),
            )
            if field in last
        ]
        keys += [f"·&ensp;the 90% interval held {last['covered']:.0%}"] if "covered" in last else []
        return f'<b style="color: {INK}">Running scores</b> &ensp;{" &ensp;".join(keys) or "to come"}'
