"""Kernels that close the gap before an instant, and score its events before they are learned."""

import math

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.vectors import LANES, splat
from fsh_stream.model.clock import FEWEST_GAPS, last_tick, merged_event
from fsh_stream.model.features.families import advance, seconds_between
from fsh_stream.model.intensity import RUNNING_SECONDS, Model, fill_rates, integrate, mean_rates
from fsh_stream.stream.state import Output, Settings, Stream

_LARGEST_RESIDUAL = 10.0  # one long silence is not a drift


@inner
def open_row(stream: Stream, settings: Settings, model: Model, ts: int) -> None:
    """Make the last row the one for `ts`."""
    live, rows = stream.live[0], stream.rows
    last, types = live["rows"] - 1, live["types"]
    if last >= 0 and rows[last]["ts"] == ts:
        return
    gap = seconds_between(rows[last]["ts"], ts) if last >= 0 else 0.0
    if last < 0:
        rows[0]["state"] = live["state"]
    if live["at_risk"]:
        integral = integrate(model, types, stream.influence, rows, last, gap, stream.residuals)
        tick = live["tick"] or (live["clock"] if last >= FEWEST_GAPS else 0)
        live["last_tick"] = last_tick(gap, tick / 1e9)
        live["integral_since_event"] += integral
        if live["events"] >= settings.score_from:
            live["integral"] += integral
        live["exposure"] += ts - rows[last]["ts"]
        live["clock"] = math.gcd(live["clock"], ts - rows[last]["ts"])
        model.running[RUNNING_SECONDS] += gap
    else:
        fill_rates(model, types, stream.influence, rows, max(last, 0), splat(gap))
        live["last_tick"] = 0.0
    if live["last_tick"]:
        ages = gap - live["last_tick"], gap
        mean_rates(model, types, stream.influence, rows, last, ages, live["left_rates"])
    else:
        for i in range(types):
            live["left_rates"][i] = model.rates[i, LANES - 1]
    live["state_before"] = rows[max(last, 0)]["state"]
    append_row(stream, model, ts, live["at_risk"] != 0)


@inner
def append_row(stream: Stream, model: Model, ts: int, at_risk: bool) -> None:
    live, rows = stream.live[0], stream.rows
    last = live["rows"] - 1
    row = rows[last + 1]
    row["ts"], row["types"], row["flags"], row["state"], row["at_risk"] = ts, 0, 0, live["state"], at_risk
    for which in range(len(row["inputs"])):
        row["inputs"][which] = live["inputs"][which]
    for which in range(len(row["book_covariates"])):
        row["book_covariates"][which] = 0.0
    live["rows"] += 1
    if last >= 0:
        advance(model.basis, stream.influence, rows, last)


@inner
def add_event(stream: Stream, settings: Settings, model: Model, output: Output, type_index: int) -> None:
    """Score an event at the last row's instant, and add it to that row. In a book, ties merge."""
    live = stream.live[0]
    row = stream.rows[live["rows"] - 1]
    if row["types"] & (1 << type_index):
        live["merged_ties"] += 1
        return
    row["types"] |= 1 << type_index
    rate, left_out = live["left_rates"][type_index], 0.0
    if live["is_book"] and live["last_tick"]:
        factor, left_out = merged_event(rate * live["last_tick"])
        rate *= factor
        live["integral_since_event"] -= left_out
        stream.residuals[type_index] -= left_out
    if live["events"] >= settings.score_from:
        live["scored_events"] += 1
        live["log_rates"] += math.log(rate)
        live["integral"] -= left_out
    if len(output.scores):
        score = output.scores[output.cursor[0]["scores"]]
        output.cursor[0]["scores"] += 1
        score["ts"], score["exposure"], score["tick"] = row["ts"], live["exposure"], live["last_tick"]
        score["type"], score["state"], score["rate"] = type_index, live["state_before"], rate
        score["integral"], score["residual"] = live["integral_since_event"], stream.residuals[type_index]
        score["mid"] = live["mid"]
    live["events"] += 1
    live["events_by_type"][type_index] += 1
    live["events_by_state"][live["state_before"]] += 1
    live["residual_sum"] += min(live["integral_since_event"], _LARGEST_RESIDUAL)
    live["residual_count"] += 1
    live["integral_since_event"] = stream.residuals[type_index] = 0.0
    model.running[type_index] += 1.0
