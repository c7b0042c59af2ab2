"""Running scores of one symbol's forecasts, each added once its outcome is known."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fsh_connectors.watch.baselines import DecayedSums, ImbalanceModel, PriceFeatures
from fsh_stream.evaluation.scores import deviance
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

FEWEST_SCORED = 30  # before which a running score is mostly noise
_LEAST_CHANCE, _LEAST_COUNT = 1e-6, 1e-9
_ROUNDING = 1e-12  # relative, of a mid

Outcome = tuple[int, dict[str, float]]


class _Waiting(NamedTuple):
    ts: int
    warm: bool
    horizon: Mapping[str, Any]
    averages: Array  # the count that each exponential average expects
    features: PriceFeatures
    baseline: tuple[float, float]  # the imbalance model's chances of a rise and a fall


def _covers(horizon: Mapping[str, Any], observed: int) -> float:
    low, high = horizon.get("count_low"), horizon.get("count_high")
    return math.nan if low is None or high is None else float(low <= observed <= high)


def _log_loss(up: float, down: float, change: float) -> float:
    return -math.log(max(up if change > 0 else down if change < 0 else 1 - up - down, _LEAST_CHANCE))


class RunningScores:
    """Give it the events and mids of each batch, then the batch's forecasts, then call `settle`."""

    def __init__(self, horizon_ns: int, lead_ns: int, every_ns: int) -> None:
        self._horizon_ns, self._lead_ns, self._every_ns = horizon_ns, lead_ns, every_ns
        self._averages = DecayedSums(np.geomspace(0.1, 3_000, 19) * horizon_ns / SECOND)
        self._imbalance_model = ImbalanceModel()
        # Only as far back as a waiting forecast needs.
        self._event_ts, self._mid_ts, self._mids = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        self._waiting: deque[_Waiting] = deque()
        self._last_ts: int | None = None  # of the last forecast
        self._deviances = np.zeros(1 + len(self._averages.scales))  # the forecast's, then each average's
        self._log_losses = np.zeros(2)  # the forecast's and the imbalance model's
        self._scored, self._covered = 0, 0.0

    def add_events(self, ts: Array) -> None:
        self._event_ts = np.append(self._event_ts, ts)

    def add_mids(self, ts: Array, mids: Array) -> tuple[Array, Array]:
        """Keeps and returns the mids that end an instant and differ from the one before."""
        if len(ts) and len(self._mid_ts) and self._mid_ts[-1] == ts[0]:
            self._mid_ts, self._mids = self._mid_ts[:-1], self._mids[:-1]
        last = np.diff(ts, append=ts[-1:] + 1) > 0
        ts, mids = ts[last], mids[last]
        steps = np.diff(mids, prepend=self._mids[-1] if len(self._mids) else np.inf)
        moved = np.abs(steps) > _ROUNDING * np.abs(mids)
        self._mid_ts, self._mids = np.append(self._mid_ts, ts[moved]), np.append(self._mids, mids[moved])
        return ts[moved], mids[moved]

    def pause(self) -> None:
        """At a halt or a closure. No forecast is scored across it, and the baselines do not decay in it."""
        self._waiting.clear()
        self._last_ts = None

    def add_forecast(self, forecast: Mapping[str, Any]) -> list[Outcome]:
        """Returns the outcomes that were known by the forecast's time, which the baselines learn first."""
        ts = forecast["ts"]
        if self._last_ts is not None and 0 < self._every_ns < ts - self._last_ts:  # the clock stood still
            self.pause()
        outcomes, before = self.settle(ts + 1), ts if self._last_ts is None else self._last_ts
        self._averages.advance(before, ts, _between(self._event_ts, before, ts))
        self._imbalance_model.moves.advance(before, ts, _between(self._mid_ts, before, ts))
        # Just after a start or a pause the sums say nothing yet, and would flatter the forecast.
        warm = forecast["warm"] and self._last_ts is not None
        self._last_ts, features = ts, self._imbalance_model.features(forecast["imbalance"] or 0.0)
        averages = self._averages.rates() * self._horizon_ns / SECOND
        baseline = self._imbalance_model.predict(features)
        self._waiting.append(_Waiting(ts, warm, forecast["horizons"][0], averages, features, baseline))
        return outcomes

    def settle(self, now: int) -> list[Outcome]:
        """Score the forecasts whose horizons ended before `now`."""
        outcomes = []
        while self._waiting and self._waiting[0].ts + self._lead_ns + self._horizon_ns < now:
            waiting = self._waiting.popleft()
            outcomes.append((waiting.ts, self._score_count(waiting) | self._score_price(waiting)))
        needed = self._waiting[0].ts if self._waiting else self._last_ts
        if outcomes and needed is not None:
            self._event_ts = self._event_ts[np.searchsorted(self._event_ts, needed, "right") :]
            in_force = max(0, int(np.searchsorted(self._mid_ts, needed, "right")) - 1)
            self._mid_ts, self._mids = self._mid_ts[in_force:], self._mids[in_force:]
        return outcomes

    def _score_count(self, waiting: _Waiting) -> dict[str, float]:
        observed = len(_between(self._event_ts, waiting.ts, waiting.ts + self._horizon_ns))
        horizon, scores = waiting.horizon, {"observed": float(observed)}
        if waiting.warm:
            expected = np.append(sum(horizon["expected"].values()), waiting.averages)
            self._deviances += deviance(np.array(observed), np.maximum(expected, _LEAST_COUNT))
            self._scored += 1
            self._covered += _covers(horizon, observed)
        if self._scored >= FEWEST_SCORED:
            scores["count_gain"] = 1 - self._deviances[0] / self._deviances[1:].min()
            scores["covered"] = self._covered / self._scored
        return scores

    def _score_price(self, waiting: _Waiting) -> dict[str, float]:
        start = waiting.ts + self._lead_ns
        first, last = np.searchsorted(self._mid_ts, [start, start + self._horizon_ns], "right") - 1
        if first < 0:
            return {}
        change = self._mids[last] - self._mids[first]
        change *= abs(change) > _ROUNDING * abs(self._mids[last])
        self._imbalance_model.learn(waiting.features, change)
        up, down = waiting.horizon.get("p_up"), waiting.horizon.get("p_down")
        if up is None or down is None or not waiting.warm:
            return {}
        self._log_losses += _log_loss(up, down, change), _log_loss(*waiting.baseline, change)
        ours, theirs = self._log_losses
        return {"price_gain": 1 - ours / theirs} if self._scored >= FEWEST_SCORED else {}


def _between(times: Array, after: int, until: int) -> Array:
    return times[times.searchsorted(after, "right") : times.searchsorted(until, "right")]
