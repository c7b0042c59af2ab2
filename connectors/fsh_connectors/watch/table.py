"""The table of all symbols."""

import math
from typing import Any

from bokeh.models import (
    ColumnDataSource,
    CustomJS,
    DataTable,
    HTMLTemplateFormatter,
    InlineStyleSheet,
    TableColumn,
)

from fsh_connectors.display import duration
from fsh_connectors.watch.board import SymbolHistory

NO_SYMBOL = "(no symbol)"
_ROW_PIXELS = 28
_BAR = (
    '<i class="bar <%= {0} < 0 ? "below" : "above" %>" style="width: <%= 50 * Math.abs({0}) %>%"></i>'
).format
# A column sorts by its field and shows its text. `<%-` escapes.
_COLUMNS = (
    ("symbol", "Symbol", 84, "<b><%- symbol %></b>"),
    ("activity", "Activity", 74, _BAR("activity_bar") + "<span><%- activity_text %></span>"),
    ("direction", "Up - down", 84, _BAR("direction_bar") + "<span><%- direction_text %></span>"),
    ("state", "State", 112, "<%- state_text %>"),
    ("age", "Age", 50, "<span><%- age_text %></span>"),
    ("flags", "Flags", 68, '<em class="<%- flags %>"><%- flags %></em>'),
)
_FIELDS = (*(field for field, *_ in _COLUMNS), "quiet", "activity_bar", "direction_bar")
_TEXTS = ("activity_text", "direction_text", "state_text", "age_text")
_STYLE = """
:host { font: 13px system-ui, sans-serif; font-variant-numeric: tabular-nums }
.slick-header, .slick-header-columns, .slick-header-column.ui-state-default, .slick-header-column {
  background: #fff !important; color: #555; border-color: transparent !important }
.slick-header-column:is(:nth-child(2), :nth-child(3), :nth-child(5)) { text-align: center }
.slick-header-columns { border-bottom: 1px solid #ccc !important }
.slick-row { cursor: pointer; background: #fff !important; border-color: #fff }
.slick-row:hover .slick-cell { background: #f3f5f7 }
.slick-cell { border: 0; border-bottom: 1px solid #eee; padding: 0 4px; line-height: 27px }
.slick-row .slick-cell.selected { background: #dcebf6 }
.cell { position: relative; overflow: hidden; text-overflow: ellipsis }
.cell span { position: relative; display: block; text-align: center }
.cell.quiet { color: #808080; font-style: italic } .cell.quiet .bar { display: none }
.bar { position: absolute; bottom: 2px; height: 3px }
.above { left: 50%; background: #0072b2 } .below { right: 50%; background: #d55e00 }
@media (max-width: 500px) { :host { font-size: 11px } .slick-cell { padding: 0 1px } }
em { font-style: normal; color: #555 } em.drift, em.cold { color: #a84300; font-weight: 600 }
"""


def _row(name: str, history: SymbolHistory, now: float) -> dict[str, Any]:
    activity, direction, state, warm, drift, arrived = history.latest
    quiet, age = history.is_quiet(now), max(0.0, now - arrived)
    flags = ["quiet"] * quiet + ["cold"] * (not warm) + ["drift"] * drift
    has_activity, has_direction = math.isfinite(activity), math.isfinite(direction)
    return {
        "symbol": name or NO_SYMBOL,
        "quiet": "quiet" if quiet else "",
        "activity": activity if has_activity else 0.0,
        "activity_text": f"{activity:.1f}\N{MULTIPLICATION SIGN}" if has_activity else "",
        "activity_bar": max(-1.0, min(1.0, math.log(activity, 4))) if activity > 0 else 0.0,
        "direction": direction if has_direction else 0.0,
        "direction_text": f"{round(100 * direction):+d}%".replace("+0", "0") if has_direction else "",
        "direction_bar": max(-1.0, min(1.0, 2 * direction)) if has_direction else 0.0,
        "state": f"{state:>8}",  # numbers among them then sort as numbers
        "state_text": history.state_names.get(state, str(state)),
        "age": age,
        "age_text": "" if not arrived else f"{age:.0f} s" if age < 60 else duration(age, 2),
        "flags": " ".join(flags) or "warm",
    }


class SymbolTable:
    def __init__(self) -> None:
        self.source = ColumnDataSource({field: [] for field in (*_FIELDS, *_TEXTS)})
        columns = [
            TableColumn(
                field=field,
                title=title,
                width=width,
                default_sort="descending" if field in ("activity", "direction", "age") else "ascending",
                formatter=HTMLTemplateFormatter(template=f'<div class="cell <%- quiet %>">{cell}</div>'),
            )
            for field, title, width, cell in _COLUMNS
        ]
        self.widget = DataTable(
            name="table",
            source=self.source,
            columns=columns,
            index_position=None,
            reorderable=False,
            scroll_to_selection=False,
            row_height=_ROW_PIXELS,
            sizing_mode="stretch_width",
            height=2 * _ROW_PIXELS,
            margin=0,
            styles={"max-height": "var(--table-height)"},
            stylesheets=[InlineStyleSheet(css=_STYLE)],
        )
        # By itself, Bokeh draws the table again only when the number of rows changes.
        self.source.js_on_change("data", CustomJS(args={"view": self.widget.view}, code="view.change.emit()"))

    def update(self, symbols: dict[str, SymbolHistory], now: float) -> None:
        rows = [_row(name, history, now) for name, history in symbols.items()]
        self.widget.columns[2].visible = any(history.has_price for history in symbols.values())
        self.widget.height = _ROW_PIXELS * (len(rows) + 1) + 4
        self.source.data = {field: [row[field] for row in rows] for field in (*_FIELDS, *_TEXTS)}
