"""Plots that compare forecasts with outcomes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binomtest

from fsh_connectors.report import style
from fsh_connectors.report.style import MODEL_COLOURS, NothingToPlot, panels, plain, title
from fsh_stream.diagnostics import qq_points
from fsh_stream.evaluation.bootstrap import mean_with_interval
from fsh_stream.evaluation.prices import PriceForecasts
from fsh_stream.evaluation.result import EWMA, LINEAR, MODEL, Evaluation, HorizonForecasts
from fsh_stream.evaluation.scores import DECILES, calibration, deciles
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

_PERIODS = 130
_MOST_HORIZONS, _COLUMNS = 6, 3


def scored_horizons(evaluation: Evaluation) -> list[HorizonForecasts]:
    horizons = [horizon for horizon in evaluation.horizons if len(horizon.ts) >= DECILES]
    if not horizons:
        raise NothingToPlot("too few forecasts could be scored; try a shorter --every or --horizon")
    return horizons[:_MOST_HORIZONS]


def _wrapped(figure: Figure | None, count: int) -> tuple[Figure, list[Axes]]:
    """Square panels, in rows."""
    rows = -(-count // _COLUMNS)
    figure, grid = panels(figure, 3.2 * rows, rows, min(count, _COLUMNS))
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.set_box_aspect(1)
        axes.axline((0, 0), slope=1, color=style.INK, linewidth=0.7, zorder=1)
    return figure, list(grid.flat[:count])


def error_bars(
    axes: Axes, forecasts: Array, outcomes: Array, horizon: HorizonForecasts | PriceForecasts, colour: str
) -> list[float]:
    """Draw the 95% interval of the mean outcome in each decile of `forecasts`. Returns the bars' ends.

    Neighbouring outcomes are alike, so it comes from the block bootstrap. It is widened to the interval of
    independent outcomes, which matters where a decile is short or its outcomes are all the same.
    """
    bars = []
    for group in map(np.sort, deciles(forecasts)):
        values, ts, count = outcomes[group], horizon.ts[group], len(group)
        overlap = np.mean(np.searchsorted(ts, ts + round(horizon.seconds * SECOND)) - np.arange(count))
        blocks = mean_with_interval(values.astype(float), 0, overlap) or {}
        if values.dtype == bool:
            low, high = binomtest(int(values.sum()), count).proportion_ci(method="wilson")
        else:
            reach = 1.96 * values.std() / np.sqrt(count)
            low, high = max(values.min(), values.mean() - reach), values.mean() + reach
        ends = [end for end in (low, high, blocks.get("low"), blocks.get("high")) if end is not None]
        bars.append((forecasts[group].mean(), min(ends), max(ends)))
    axes.vlines(*np.transpose(bars), color=colour, linewidth=0.9, alpha=0.7)
    return [end for bar in bars for end in bar[1:]]


def plot_counts(evaluation: Evaluation, figure: Figure | None = None, timezone: str | None = None) -> Figure:
    """Forecast and observed counts at each horizon: through the run, and by decile of the forecast.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `fsh_stream.evaluate`.
    figure : matplotlib.figure.Figure, optional
        A figure or subfigure to draw on, such as `plt.figure()`. By default a new one.
    timezone : str, optional
        The zone that times are shown in, such as "Europe/Paris". By default the run's `timezone`, or UTC.
    """
    horizons = scored_horizons(evaluation)
    figure, grid = panels(figure, 0.6 + 2.4 * len(horizons), len(horizons), 2, width_ratios=[2.6, 1])
    time_axis = style.TimeAxis(evaluation, timezone)
    for (series, by_decile), horizon in zip(grid, horizons, strict=True):
        ts, expected = horizon.ts, horizon.expected[MODEL]
        width = int(ts[-1] - ts[0]) // min(_PERIODS, len(ts) // 5) + 1
        periods = (ts - ts[0]) // width
        sizes = np.bincount(periods)
        edges = time_axis(ts[0] + width * np.arange(len(sizes) + 1))
        observed, forecast = (
            np.bincount(periods, values) / np.where(sizes, sizes, np.nan)
            for values in (horizon.observed, expected)
        )
        bars = series.bar(edges[:-1], observed, np.diff(edges), align="edge", color=style.FAINT, linewidth=0)
        series.plot(edges[:-1] + np.diff(edges) / 2, forecast, color=MODEL_COLOURS[MODEL], linewidth=1.3)
        period = style.duration(width / 1e9, 2)
        title(series, f"Events within {style.duration(horizon.seconds)}, as means over {period}")
        time_axis.label(series)
        lines = []
        for name in (EWMA, LINEAR, MODEL):
            values = horizon.expected[name]
            means = [(values[group].mean(), horizon.observed[group].mean()) for group in deciles(values)]
            error_bars(by_decile, values, horizon.observed, horizon, MODEL_COLOURS[name])
            lines += by_decile.plot(
                *np.transpose(means), "o-", color=MODEL_COLOURS[name], markersize=3, linewidth=1
            )
        by_decile.axline(
            (expected.mean(), expected.mean()), slope=1, color=style.INK, linewidth=0.7, zorder=1
        )
        by_decile.set(xlabel="forecast", ylabel="observed")
        title(by_decile, "By decile")
    style.legend(figure, [bars, *lines[::-1]], ["observed", MODEL, LINEAR, EWMA])
    return figure


def plot_calibration(evaluation: Evaluation, figure: Figure | None = None) -> Figure:
    """For each decile of `p_any`, the share of its forecasts that an event followed, with a 95% bar.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `fsh_stream.evaluate`.
    figure : matplotlib.figure.Figure, optional
        A figure or subfigure to draw on, such as `plt.figure()`. By default a new one.
    """
    horizons = scored_horizons(evaluation)
    figure, cells = _wrapped(figure, len(horizons))
    for axes, horizon in zip(cells, horizons, strict=True):
        lines, reached = [], []
        for name in (EWMA, LINEAR, MODEL):
            points = [
                (one["p_any"], one["observed"]) for one in calibration(horizon.observed, horizon.p_any[name])
            ]
            lines += axes.plot(
                *np.transpose(points), "o-", color=MODEL_COLOURS[name], markersize=3.5, linewidth=1
            )
            ends = error_bars(axes, horizon.p_any[name], horizon.observed > 0, horizon, MODEL_COLOURS[name])
            reached += [*np.ravel(points), *ends]
        limits = np.min(reached) - 0.02, np.max(reached) + 0.02
        axes.set(xlim=limits, ylim=limits, xlabel="forecast chance", ylabel="observed share")
        title(axes, f"Any event within {style.duration(horizon.seconds)}")
    style.legend(figure, lines[::-1], [MODEL, LINEAR, EWMA])
    return figure


def plot_qq(
    evaluation: Evaluation, types: Sequence[str] | None = None, figure: Figure | None = None
) -> Figure:
    """Each type's rescaled residuals against the standard exponential, which a right model would give.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `fsh_stream.evaluate`.
    types : sequence of str, optional
        The event types to draw. By default the 6 busiest.
    figure : matplotlib.figure.Figure, optional
        A figure or subfigure to draw on, such as `plt.figure()`. By default a new one.
    """
    counts = np.bincount(evaluation.event_types, minlength=len(evaluation.types))
    chosen = [
        index
        for index in style.choose(types, evaluation.types, counts, style.MOST_TYPES, "type")
        if counts[index]
    ]
    if not chosen:
        raise NothingToPlot("too few events were scored")
    figure, cells = _wrapped(figure, len(chosen))
    for axes, index in zip(cells, chosen, strict=True):
        lines = []
        for name in (LINEAR, MODEL):
            points = qq_points(evaluation.residuals[name][evaluation.event_types == index], points=80)
            lines += axes.plot(points.expected, points.observed, ".", color=MODEL_COLOURS[name], markersize=4)
        band = axes.fill_between(
            points.expected, points.low, points.high, color=style.FAINT, alpha=0.6, linewidth=0
        )
        # A baseline's worst residuals would flatten all the rest, so they may run off the top.
        top = 1.05 * max(points.observed[-1], points.high[-1])
        axes.set(xlim=(0, None), ylim=(0, top), xlabel="exponential quantile", ylabel="residual")
        title(axes, f"{plain(evaluation.types[index])}: {counts[index]:,} events")
    style.legend(figure, [*lines[::-1], band], [MODEL, LINEAR, "90% by chance"])
    return figure
