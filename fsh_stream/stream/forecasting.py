"""Kernels that make a forecast. They change nothing of the stream."""

import math

from fsh_stream._numba.decorators import BriefKernel, inner
from fsh_stream._numba.vectors import LANES, exp, fma, lane, load, maximum, splat, store, total
from fsh_stream.model.features.evaluate import seconds_between
from fsh_stream.model.features.levels import fill_levels
from fsh_stream.model.intensity import Model, fill_rates, is_fitted
from fsh_stream.model.quadrature import PARTIAL_SUMS, count_panels, panel
from fsh_stream.stream.state import FORECASTS, Outlook, Output, Settings, Stream
from fsh_stream.typing import Array

NORMAL_95 = 1.6448536269514722
WIDEST_LOG_SPREAD = 20.0


@inner
def _log_rate_deviation(model: Model, outlook: Outlook, type_index: int, state: int) -> float:
    """The posterior's standard deviation of the log rate in lane 0, by the delta method."""
    roots, sums = outlook.roots, outlook.scratch
    _, states, size, width = roots.shape
    start = (type_index * states + min(state, states - 1)) * size * width
    rest = 1.0 - model.rates[type_index, 0] / model.bounds[type_index]
    for column in range(0, width, LANES):
        store(sums, column, load(roots, start + (size - 1) * width + column))
    for feature in range(size - 1):
        slope = rest * model.tile[feature, 0]
        if abs(slope) > 1e-12:
            for column in range(0, width, LANES):
                store(
                    sums,
                    column,
                    fma(load(roots, start + feature * width + column), slope, load(sums, column)),
                )
    squares = splat(0.0)
    for column in range(0, width, LANES):
        squares = fma(load(sums, column), load(sums, column), squares)
    return math.sqrt(total(squares))


@inner
def _first_events(
    stream: Stream, settings: Settings, model: Model, age: float, horizon: float, values: Array, at: int
) -> None:
    """At `values[at:]`: p_any; by type, the chance to be in the first instant; by type, the integral."""
    live = stream.live[0]
    types, last = live["types"], max(live["rows"] - 1, 0)
    leading = min(types, settings.leading_types)
    for place in range(at, at + 1 + 2 * types):
        values[place] = 0.0
    hazard = 0.0
    even, count = count_panels(model.rule, age, age + horizon)
    for number in range(count):
        ages, weights = panel(model.rule, age, age + horizon, even, count, number)
        fill_rates(model, types, stream.influence, stream.rows, last, ages)
        masses = before = splat(0.0)
        for i in range(leading):
            masses = fma(load(model.rates, i * LANES), weights, masses)
        for node in range(LANES):
            before = fma(load(PARTIAL_SUMS, node * LANES), lane(masses, node), before)
        survival = exp(0.0 - maximum(before, 0.0))
        # The panel's chance is exact from its integral. The nodes only share it out.
        chance = -math.expm1(-total(masses)) * math.exp(-hazard)
        scale = chance / max(total(masses * survival), 1e-300)
        hazard += total(masses)
        for i in range(types):
            own = load(model.rates, i * LANES) * weights
            values[at + 1 + i] += total(own * survival) * scale
            values[at + 1 + types + i] += total(own)
    values[at] = -math.expm1(-hazard)


@inner
def _expect_counts(
    model: Model, outlook: Outlook, types: int, state: int, horizon: int, values: Array, at: int
) -> None:
    """Replace each integral with the first instant's events and, if one comes, their followers."""
    weights, levels, scales = outlook.count_weights, outlook.scratch, len(model.basis.decay_rates)
    for i in range(min(types, weights.shape[1])):
        if is_fitted(model, i):
            predictor = weights[horizon, i, 0]
            for scale in range(scales):
                predictor += weights[horizon, i, 1 + scale] * levels[scale]
                predictor += weights[horizon, i, 1 + scales + scale] * levels[(1 + i) * scales + scale]
            if state < outlook.count_shifts.shape[2]:
                predictor += outlook.count_shifts[horizon, i, state]
            followers = math.exp(min(predictor, outlook.count_limits[horizon, i]))
            values[at + 1 + types + i] = values[at + 1 + i] + values[at] * followers


@inner
def _credit_moves(leading: int, types: int, values: Array, at: int) -> None:
    """A first instant that holds a later type counts for that type alone, so that p_first sums to p_any."""
    later = 0.0
    for i in range(leading, types):
        later += values[at + 1 + i]
    if later > 0:
        share = later / max(later, values[at])
        for i in range(types):
            values[at + 1 + i] *= 1.0 - share if i < leading else share * values[at] / later


@inner
def write_forecast(
    stream: Stream, settings: Settings, model: Model, outlook: Outlook, output: Output, ts: int, occasion: int
) -> None:
    live = stream.live[0]
    head, values = output.heads[output.cursor[FORECASTS]], output.values[output.cursor[FORECASTS]]
    output.cursor[FORECASTS] += 1
    head["ts"], head["occasion"], head["state"] = ts, occasion, live["state"]
    head["model_version"], head["warm"] = live["model_version"], len(model.bounds) > 0
    head["drift"] = live["events"] < live["drift_until_events"] or ts < live["drift_until_ts"]
    head["imbalance"] = stream.top[0]["imbalance"] if live["is_book"] else math.nan
    if live["halted"]:
        for place in range(len(values)):
            values[place] = 0.0
        return

    types, last = live["types"], max(live["rows"] - 1, 0)
    age = seconds_between(stream.rows[last]["ts"], ts) if live["rows"] else 0.0
    fill_rates(model, types, stream.influence, stream.rows, last, splat(age))
    for i in range(types):
        if is_fitted(model, i):
            deviation = _log_rate_deviation(model, outlook, i, stream.rows[last]["state"])
        else:
            deviation = 1.0 / math.sqrt(model.running[i])
        rate, factor = (
            model.rates[i, 0] * settings.unit_seconds,
            math.exp(min(NORMAL_95 * deviation, WIDEST_LOG_SPREAD)),
        )
        values[i], values[types + i], values[2 * types + i] = rate, rate / factor, rate * factor
    fill_levels(model.basis, stream.influence, stream.rows, last, age, outlook.scratch)
    for horizon in range(len(outlook.horizons)):
        at = 3 * types + horizon * (1 + 2 * types)
        _first_events(stream, settings, model, age, outlook.horizons[horizon], values, at)
        _expect_counts(model, outlook, types, stream.rows[last]["state"], horizon, values, at)
        _credit_moves(settings.leading_types, types, values, at)


@BriefKernel
def forecast_at(
    ts: int, stream: Stream, settings: Settings, model: Model, outlook: Outlook, output: Output
) -> None:
    output.cursor[FORECASTS] = 0
    write_forecast(stream, settings, model, outlook, output, ts, 0)
