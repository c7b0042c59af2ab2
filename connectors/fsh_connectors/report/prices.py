"""Plots that check the price forecasts and the counts' intervals."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from fsh_connectors.report import style
from fsh_connectors.report.checks import error_bars, scored_horizons
from fsh_connectors.report.style import MODEL_COLOURS, NothingToPlot, panels, title
from fsh_stream.evaluation.prices import IMBALANCE, both_ways
from fsh_stream.evaluation.result import MODEL, Evaluation
from fsh_stream.evaluation.scores import DECILES, deciles
from fsh_stream.horizons.intervals import TAIL
from fsh_stream.typing import Array

_COLOURS = {IMBALANCE: style.COLOURS[3], MODEL: MODEL_COLOURS[MODEL]}


def _by_decile(forecasts: Array, *others: Array) -> Array:
    """[array, decile]: the means of the forecasts, and of the others."""
    return np.array(
        [[values[group].mean() for group in deciles(forecasts)] for values in (forecasts, *others)]
    )


def plot_prices(evaluation: Evaluation, figure: Figure | None = None) -> Figure:
    """At each horizon, by decile: the chances of a move, the mean move, and its standard deviation.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `fsh_stream.evaluate`, on a book.
    figure : matplotlib.figure.Figure, optional
        A figure or subfigure to draw on, such as `plt.figure()`. By default a new one.
    """
    scored = [one.price for one in scored_horizons(evaluation) if one.price and len(one.price.ts) >= DECILES]
    if not scored:
        raise NothingToPlot("only a book has price forecasts, and too few could be scored here")
    figure, grid = panels(figure, 0.3 + 2.8 * len(scored), len(scored), 3)
    for (chance_axes, move_axes, size_axes), price in zip(grid, scored, strict=True):
        lines = []
        for name, colour in _COLOURS.items():
            dots = {"marker": "o", "color": colour, "markersize": 3, "linewidth": 1}
            forecast, came = both_ways(price.change, price.chances[name])
            lines += chance_axes.plot(*_by_decile(forecast, came), **dots)
            error_bars(chance_axes, forecast, came, replace(price, ts=price.ts.repeat(2)), colour)
            lean = price.chances[name] @ [1, -1]
            leans, moves, expected = _by_decile(lean, price.change, price.expected_move)
            move_axes.plot(leans, moves, **dots)
            error_bars(move_axes, lean, price.change, price, colour)
        lines += move_axes.plot(leans, expected, "--", color=style.INK, linewidth=0.9)
        squares = _by_decile(price.volatility**2, (price.change - price.expected_move) ** 2)
        size_axes.plot(*np.sqrt(squares), **dots)
        for axes in (chance_axes, size_axes):
            axes.axline((0, 0), slope=1, color=style.INK, linewidth=0.7, zorder=1)
        chance_axes.set(xlabel="p_up or p_down", ylabel="observed share")
        move_axes.set(xlabel="p_up less p_down", ylabel="mean move")
        size_axes.set(xlabel="volatility", ylabel="observed deviation")
        title(chance_axes, f"A move within {style.duration(price.seconds)}")
        title(move_axes, "Its direction")
        title(size_axes, "Its size")
    style.legend(figure, [lines[1], lines[0], lines[2]], [MODEL, IMBALANCE, "expected_move"])
    return figure


def plot_coverage(evaluation: Evaluation, figure: Figure | None = None) -> Figure:
    """The shares of the counts above `count_high` and below `count_low`, by decile of the expected count.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `fsh_stream.evaluate`.
    figure : matplotlib.figure.Figure, optional
        A figure or subfigure to draw on, such as `plt.figure()`. By default a new one.
    """
    horizons = scored_horizons(evaluation)[:3]
    figure, grid = panels(figure, 2.9, 1, len(horizons), sharey=True)
    for axes, horizon in zip(grid[0], horizons, strict=True):
        low, high = horizon.interval.T
        _, above, below = _by_decile(horizon.expected[MODEL], horizon.observed > high, horizon.observed < low)
        places = np.arange(1, DECILES + 1)
        handles = [
            axes.bar(places + shift, 100 * shares, 0.4, color=colour)
            for shift, shares, colour in ((0.2, above, _COLOURS[MODEL]), (-0.2, below, style.COLOURS[1]))
        ]
        limit = axes.axhline(100 * TAIL, color=style.INK, linewidth=0.7)
        axes.set(xlabel="decile of the expected count", xticks=places)
        title(axes, f"Counts within {style.duration(horizon.seconds)}")
    grid[0, 0].set_ylabel("% outside")
    style.legend(figure, [*handles, limit], ["above count_high", "below count_low", "5%"])
    return figure
