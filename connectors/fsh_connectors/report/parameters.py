"""Plots of what a fit has learned."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from fsh_connectors.report import style
from fsh_connectors.report.style import NothingToPlot, panels, plain, title
from fsh_stream.errors import InputError
from fsh_stream.evaluation.result import Evaluation
from fsh_stream.messages.labels import display_order
from fsh_stream.model.branching import direct_offspring, lag_grid
from fsh_stream.model.posterior import Posterior, normal_reach
from fsh_stream.processor import Processor
from fsh_stream.typing import Label

Fitted = Evaluation | Processor | Posterior
_COLUMNS = 3
_LAGS_PAST_THE_END = 2
_INFLUENCE_TITLE = "What one event adds, at the data's own level of activity (dot: the branching matrix)"
_MOST_MATRIX_STATES = 16


def _posterior(source: Fitted) -> Posterior:
    if isinstance(source, Evaluation):
        source = source.processor
    posterior = source.posterior if isinstance(source, Processor) else source
    if posterior is None:
        raise NothingToPlot("there were too few events for a fit")
    return posterior


def _chosen(posterior: Posterior, types: Any, states: Any, most_states: int) -> tuple[list[int], list[int]]:
    counts = posterior.transition_counts
    by_state = style.choose(states, posterior.states, counts.sum(axis=(0, 2)), most_states, "state")
    if states is None:
        order = display_order(posterior.states)
        by_state.sort(key=lambda index: order.index(posterior.states[index]))
    return style.choose(types, posterior.types, counts.sum(axis=(1, 2)), style.MOST_TYPES, "type"), by_state


def plot_influence(
    source: Fitted,
    types: Sequence[str] | None = None,
    states: Sequence[Label] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The events that one event has added directly by each time after it, with 90% bands.

    It is measured at the level of activity of the fitted data. A dot marks the entry of `branching()`. Where
    a curve falls, the event inhibits.

    Parameters
    ----------
    source : Evaluation, Processor or Fit
        Whose fit is drawn. For a run, its last.
    types : sequence of str, optional
        The event types to draw. By default the 6 busiest.
    states : sequence of str or int, optional
        Draw a curve for the events that leave each of these states in force. By default one for all events.
    figure : matplotlib.figure.Figure, optional
        A figure or subfigure to draw on, such as `plt.figure()`. By default a new one.
    """
    posterior = _posterior(source)
    by_type, by_state = _chosen(posterior, types, states, style.MOST_STATES)
    try:
        stretches = posterior._typical_rows()
    except InputError as error:
        raise NothingToPlot(str(error)) from None
    lags, size = lag_grid(posterior.basis), len(by_type)
    curves = [
        direct_offspring(posterior, stretches, lags, by_type, state)
        for state in ([None] if states is None else by_state)
    ]
    ends = [curve.last for curve in curves]
    shown = slice(np.max(ends) + _LAGS_PAST_THE_END + 1)
    seconds = lags[shown]
    figure, grid = panels(
        figure, 0.8 + size * max(1.4, 3.4 - 0.6 * size), size, size, sharex=True, sharey="row"
    )
    room = 24 if size <= 3 else 12  # characters
    for (row, column), axes in np.ndenumerate(grid):
        target, origin = by_type[row], by_type[column]
        lines = []
        for curve, end, colour in zip(curves, ends, style.state_colours(len(curves)), strict=True):
            mean, half = curve.mean[row, column], normal_reach(0.9) * curve.sd[row, column, shown]
            opacity = 0.3 / len(curves) ** 0.7
            axes.fill_between(
                seconds, mean[shown] - half, mean[shown] + half, color=colour, alpha=opacity, linewidth=0
            )
            lines += axes.plot(
                seconds, mean[shown], "-o", color=colour, linewidth=1.1, markersize=4, markevery=[end[row]]
            )
        axes.axhline(0, color=style.INK, linewidth=0.7)
        if not row:
            title(axes, f"after {plain(posterior.types[origin], room)}")
        if not column:
            axes.set_ylabel(f"on {plain(posterior.types[target], room)}")
    if not len(posterior.basis.shapes):  # Beta features lie evenly along a short support
        axes.set_xscale("log")
        axes.set_xticks(style.round_lags(seconds[0], seconds[-1], most=6 if size < 3 else 3))
        axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: style.duration(value, 3)))
    figure.supxlabel("time since the event", fontsize=10)
    figure.supylabel("events added directly by then", fontsize=10)
    figure.suptitle(_INFLUENCE_TITLE, fontsize=10)
    if states is not None:
        labels = style.state_labels(source, [posterior.states[state] for state in by_state])
        style.legend(figure, lines, labels, style.state_heading(source))
    return figure


def plot_transitions(
    source: Fitted,
    types: Sequence[str] | None = None,
    states: Sequence[Label] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """For each type, the chance that its event takes the stream from one state to another.

    Parameters
    ----------
    source : Evaluation, Processor or Fit
        Whose fit is drawn. For a run, its last.
    types : sequence of str, optional
        The event types to draw. By default the 6 busiest.
    states : sequence of str or int, optional
        The states to draw. By default the 16 busiest.
    figure : matplotlib.figure.Figure, optional
        A figure or subfigure to draw on, such as `plt.figure()`. By default a new one.
    """
    posterior = _posterior(source)
    by_type, by_state = _chosen(posterior, types, states, _MOST_MATRIX_STATES)
    if len(posterior.states) < 2:
        raise NothingToPlot("the stream has one state, so it has no transitions")
    rows, columns = -(-len(by_type) // _COLUMNS), min(len(by_type), _COLUMNS)
    figure, grid = panels(figure, rows * (3.2 if columns == _COLUMNS else 3.8), rows, columns)
    for spare in grid.flat[len(by_type) :]:
        spare.remove()
    labels = style.state_labels(source, [posterior.states[state] for state in by_state])
    heading = style.state_heading(source)
    cells, edges = list(grid.flat[: len(by_type)]), np.arange(len(labels) + 1) - 0.5
    for axes, index in zip(cells, by_type, strict=True):
        chances = posterior.transitions[index][np.ix_(by_state, by_state)]
        mesh = axes.pcolormesh(edges, edges, chances, cmap="Blues", vmin=0, vmax=1)
        for (before, after), chance in np.ndenumerate(chances) if len(labels) <= style.MOST_STATES else ():
            colour = "white" if chance > 0.55 else style.INK
            axes.text(
                after, before, f"{chance:.2f}".lstrip("0"), ha="center", va="center", fontsize=8, color=colour
            )
        axes.set_xticks(range(len(labels)), labels, rotation=90 * (sum(map(len, labels)) > 24))
        axes.set_yticks(range(len(labels)), labels)
        axes.set(aspect=1, ylim=(edges[-1], edges[0]), xlabel=f"{heading} after", ylabel=f"{heading} before")
        title(axes, plain(posterior.types[index]))
    figure.colorbar(mesh, ax=cells, shrink=0.8 / rows, label="chance", panchor=False)
    return figure
