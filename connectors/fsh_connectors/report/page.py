"""The report: one HTML page that loads nothing and runs nothing."""

import base64
import inspect
import io
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fsh_connectors.files import FilePath, check_output, write_atomically
from fsh_connectors.report.checks import plot_calibration, plot_counts, plot_qq
from fsh_connectors.report.findings import findings
from fsh_connectors.report.parameters import plot_influence, plot_transitions
from fsh_connectors.report.prices import plot_coverage, plot_prices
from fsh_connectors.report.style import MOST_TYPES, NothingToPlot, TimeAxis
from fsh_connectors.report.time_series import plot_gain, plot_intensity, plot_refits
from fsh_connectors.score_tables import Table, score_tables
from fsh_connectors.text import printable
from fsh_stream.config import Config
from fsh_stream.evaluation.result import Evaluation

MOST_SYMBOLS = 8  # that get plots
_PLOTS: tuple[tuple[str, Callable[..., Figure], str], ...] = (
    (
        "Intensity",
        plot_intensity,
        "The rates through the last events, under the last fit, with the events and the state below.",
    ),
    (
        "Forecast and observed counts",
        plot_counts,
        "Each forecast was made before its events came. On the right, a good one lies on the diagonal.",
    ),
    (
        "Calibration",
        plot_calibration,
        "The forecasts in ten groups by their chance of any event. A calibrated one lies on the diagonal, "
        "within the 95% bars.",
    ),
    (
        "Coverage of the count's interval",
        plot_coverage,
        "Each bar should reach 5% at most. Where few events are expected, no count can fall below 0.",
    ),
    (
        "Prices",
        plot_prices,
        "The forecasts in ten groups, with 95% bars. On the left and the right, a calibrated one lies on the "
        "diagonal. In the middle, a wider range of moves is better.",
    ),
    (
        "Running gain",
        plot_gain,
        "The gains over the baselines, summed through the run. Where a line climbs, fs-hawkes is the better.",
    ),
    (
        "Influence",
        plot_influence,
        "The events of the row's type that one event of the column's type has added by each time after it: "
        "the last fit's rates with and without it, over the last window, with 90% bands. A rising curve "
        "excites, and a falling one inhibits. The added events' own offspring are not counted.",
    ),
    (
        "State transitions",
        plot_transitions,
        "The chance that an event takes the stream from one state to another, in the last window.",
    ),
    (
        "Q-Q plots of the residuals",
        plot_qq,
        "Points above the diagonal are silences longer than the model expects.",
    ),
    ("Refits and drift", plot_refits, "A drift in the residuals brings an early refit on a shorter window."),
)
_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 960px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
h3 { margin: 1.8em 0 0 }
p { margin: .3em 0; color: #555 }
ul { padding-left: 1.2em } li { margin: .4em 0 }
img { width: 100%; break-inside: avoid }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; min-width: 75% }
caption { text-align: left; font-weight: 600 }
th, td { padding: .15em .7em; text-align: right; border-bottom: 1px solid #e4e4e4; white-space: nowrap }
th { color: #555; font-weight: 400 }
tr > :first-child { text-align: left; padding-left: 0 }
</style>"""


def _text(tag: str, text: object) -> str:
    """Every text of the page goes through here."""
    return f"<{tag}>{escape(printable(text))}</{tag}>"


def _table(table: Table) -> str:
    if not table.rows:
        return _text("p", table.title)
    rows = (
        "".join(_text("td" if number else "th", cell) for cell in row)
        for number, row in enumerate(table.rows)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<div><table>{_text('caption', table.title)}{body}</table></div>"


def _image(figure: Figure, description: str) -> str:
    drawn = io.BytesIO()
    # The browser sets the text, and has glyphs that matplotlib's font lacks. The salt makes runs repeat.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fsh"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(drawn, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    data = base64.b64encode(drawn.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'


def _plots(evaluation: Evaluation, timezone: str | None) -> Iterator[str]:
    if len(evaluation.types) > MOST_TYPES:
        yield _text("p", f"The plots show the {MOST_TYPES} busiest of the {len(evaluation.types)} types.")
    for heading, plot, caption in _PLOTS:
        yield _text("h3", heading)
        options = {"timezone": timezone} if "timezone" in inspect.signature(plot).parameters else {}
        try:
            yield _text("p", caption) + _image(plot(evaluation, **options), heading)
        except NothingToPlot as reason:
            yield _text("p", f"Not drawn: {reason}.")


def _facts(
    result: Mapping[str, Any], evaluations: Sequence[Evaluation], timezone: str | None
) -> Iterator[str]:
    config = evaluations[0].processor.config
    counts = ("messages", "events", "refits", "failed_refits", "drifts")
    yield "; ".join(f"{name.replace('_', ' ')}: {result[name]:,}" for name in counts).capitalize() + "."
    if times := [int(ts) for one in evaluations for ts in (*one.ts[:1], *one.ts[-1:])]:
        first, last = map(TimeAxis(evaluations[0], timezone).text, (min(times), max(times)))
        yield f"Scored from {first} to {last}. Each event was scored before it was learned from."
    options = config.model_dump()
    changed = [
        f"{name} = {json.dumps(value, ensure_ascii=False)}"
        for name, value in options.items()
        if value != Config.model_fields[name].default
    ]
    yield f"Options: {'; '.join(changed) or 'the defaults'}."
    if result["skipped"]:
        yield (
            "Rows left out: "
            + "; ".join(f"{why}: {count:,}" for why, count in result["skipped"].items())
            + "."
        )
    yield from result["notes"]


def render(evaluations: Sequence[Evaluation], result: Mapping[str, Any], timezone: str | None) -> str:
    """`result` is the JSON form of all the evaluations together."""
    unit, several = evaluations[0].processor.config.time_unit, len(evaluations) > 1
    subject = f"{len(evaluations):,} symbols" if several else evaluations[0].symbol
    heading = "fsh-stream report" + (f": {subject}" if subject else "")
    parts = [_HEAD, _text("title", heading), "</head>\n<body>", _text("h1", heading)]
    if found := [
        f"<li>{_text('b', subject)} {_text('span', text)}</li>" for subject, text in findings(result)
    ]:
        parts += [
            "<ul>",
            *found,
            "</ul>",
            _text("p", "A win or a loss is one whose 95% interval excludes zero."),
        ]
    parts += [_text("p", fact) for fact in _facts(result, evaluations, timezone)]
    parts += [_text("h2", "Scores"), *map(_table, score_tables(result, unit))]
    if len(evaluations) > MOST_SYMBOLS:
        parts.append(
            _text("p", f"The {MOST_SYMBOLS} busiest symbols are drawn. Choose others with --symbol.")
        )
    for evaluation in sorted(evaluations, key=lambda one: -len(one.ts))[:MOST_SYMBOLS]:
        parts.append(_text("h2", evaluation.symbol or "(no symbol)" if several else "Plots"))
        if several:
            parts += map(_table, score_tables(result["symbols"][evaluation.symbol or ""], unit))
        parts += _plots(evaluation, timezone)
    return "\n".join([*parts, "</body>\n</html>\n"])


def write_report(evaluation: Evaluation, path: FilePath, timezone: str | None = None) -> None:
    """Write the page of `fsh-stream report`.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `fsh_stream.evaluate`.
    path : str or path-like
        The HTML file. It appears only when it is whole.
    timezone : str, optional
        The zone that times are shown in, such as "Europe/Paris". By default the run's `timezone`, or UTC.
    """
    check_output(path)
    write_atomically(path, render([evaluation], evaluation.to_dict(), timezone).encode())
