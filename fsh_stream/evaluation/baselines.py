"""The Poisson and linear Hawkes baselines, walked forward on the processor's schedule."""

from copy import copy
from typing import NamedTuple

import numpy as np

from fsh_stream.config import Config
from fsh_stream.evaluation import linear
from fsh_stream.evaluation.linear import PRIOR_EVENTS, FeatureWalk, Piece
from fsh_stream.evaluation.timeline import Fold, Ticks, Timeline
from fsh_stream.model.features.scales import choose_decay_rates
from fsh_stream.stream.refit.job import FEWEST_EVENTS
from fsh_stream.typing import Array
from fsh_stream.units import SECOND


class Predictions(NamedTuple):
    """What one model said of a run."""

    rates: Array  # [event], per second
    integrals: Array  # [event + 1]: of all rates since the event before; the last runs to the end
    residuals: Array  # [event]: the integral of its type's rate since that type's event before
    p_any: Array  # [tick, horizon]
    expected: Array  # [tick, horizon], of all types together


class Setting(NamedTuple):
    config: Config
    timeline: Timeline
    ticks: Ticks
    is_book: bool
    leading_types: int  # later types only ever come together with one of these


def decay_rates_for(setting: Setting, folds: list[Fold]) -> Array:
    """They span what the processor would choose from the first full window."""
    last = max(fold.last for fold in folds if fold.first == 0)
    span = choose_decay_rates(setting.timeline.rows[: last + 1], setting.is_book)
    return np.geomspace(span[0], span[-1], linear.SCALES)


class Baseline:
    """A linear Hawkes process on these scales. With none it is a Poisson process.

    As in the processor, a type with too few events in the window has its running rate.
    """

    def __init__(self, setting: Setting, decay_rates: Array) -> None:
        self.setting, self.decay_rates = setting, decay_rates
        config, timeline, ticks = setting[:3]
        self.horizons = np.array(config.horizons_ns) / SECOND
        self.weights = np.zeros((timeline.types, 1 + timeline.types * len(decay_rates)))
        self._window, self._scoring = FeatureWalk(timeline, decay_rates), FeatureWalk(timeline, decay_rates)
        self._known_from = timeline.arrivals.argmax(axis=0)
        self._known_from[: timeline.types if setting.is_book else len(config.types)] = 0
        events, by_tick = len(timeline.event_types), (len(ticks.ts), len(self.horizons))
        self._predictions = Predictions(
            np.zeros(events), np.zeros(events + 1), np.zeros(events), *np.zeros((2, *by_tick))
        )
        self._since_event = np.zeros(timeline.types)

    def run(self, folds: list[Fold]) -> Predictions:
        timeline = self.setting.timeline
        for fold in folds:
            self._fit(fold)
            with np.errstate(over="ignore", invalid="ignore"):  # an explosive fit may expect endless events
                maps = [
                    [make(self.weights, self.decay_rates, seconds) for seconds in self.horizons]
                    for make in (linear.quiet_integrals, linear.mean_counts)
                ]
                seen = PRIOR_EVENTS + timeline.arrivals[fold.first + 1 : fold.start + 1].sum(axis=0)
                for piece in self._scoring.walk(fold.stop):
                    arrivals = timeline.arrivals[piece.start + 1 : piece.stop + 1]
                    counts = (seen + np.cumsum(arrivals, axis=0) - arrivals) * (self.weights[:, 0] == 0)
                    seen = seen + arrivals.sum(axis=0)
                    elapsed = timeline.clock[piece.start : piece.stop] - timeline.clock[fold.first]
                    seconds = (elapsed + self.setting.config.unit_ns) / SECOND
                    known = np.arange(piece.start, piece.stop)[:, None] >= self._known_from
                    self._score(piece, counts, known, seconds)
                    self._forecast(piece, counts * known, seconds, *maps)
        return self._predictions

    def _fit(self, fold: Fold) -> None:
        timeline = self.setting.timeline
        for _ in self._window.walk(fold.first):
            pass
        features: list[list[Array]] = [[] for _ in self.weights]
        integrals = np.zeros(self.weights.shape[1])
        for piece in copy(self._window).walk(fold.last):
            integrals += piece.integrals.sum(axis=0)
            for own, arrived in zip(
                features, timeline.arrivals[piece.start + 1 : piece.stop + 1].T, strict=True
            ):
                own.append(piece.closing[arrived])
        for weights, own in zip(self.weights, features, strict=True):
            if sum(map(len, own)) < FEWEST_EVENTS or not integrals[0]:
                weights[:] = 0
            else:
                start = weights if weights[0] else None
                weights[:] = linear.maximise_likelihood(np.concatenate(own), integrals, start)

    def _score(self, piece: Piece, counts: Array, known: Array, seconds: Array) -> None:
        """`counts` over `seconds` are the running rates as each gap opens."""
        timeline, predictions = self.setting.timeline, self._predictions
        at_risk = timeline.seconds_at_risk(piece.start, piece.stop)
        rates = piece.closing @ self.weights.T + counts / (seconds + at_risk)[:, None]
        integrals = piece.integrals @ self.weights.T + counts * known * np.log1p(at_risk / seconds)[:, None]
        events = timeline.events_between(piece.start, piece.stop)
        gaps, types = timeline.event_instants[events] - piece.start - 1, timeline.event_types[events]
        predictions.rates[events] = rates[gaps, types]
        predictions.integrals[timeline.events[piece.start : piece.stop]] = integrals.sum(axis=1)
        totals = self._since_event + np.cumsum(integrals, axis=0)
        for index, total in enumerate(totals.T):
            marks = np.append(0.0, total[gaps[types == index]])
            predictions.residuals[events][types == index] = np.diff(marks)
            self._since_event[index] = total[-1] - marks[-1]

    def _forecast(
        self, piece: Piece, counts: Array, seconds: Array, quiet: list[Array], means: list[Array]
    ) -> None:
        ticks, leading = self.setting.ticks, self.setting.leading_types
        during = ticks.during(piece.start, piece.stop)
        rates = np.append(0.0, np.tile(self.decay_rates, len(self.weights)))
        for start in range(during.start, during.stop, linear.PIECE):
            some = slice(start, min(start + linear.PIECE, during.stop))
            gaps, ages = ticks.instant[some] - piece.start, ticks.age[some]
            features = piece.opening[gaps] * np.exp(-np.outer(ages, rates))
            for number, horizon in enumerate(self.horizons):
                running = counts[gaps] * np.log1p(horizon / (seconds[gaps] + ages))[:, None]
                hazards = (features @ quiet[number].T + running)[:, :leading]
                self._predictions.p_any[some, number] = -np.expm1(-hazards.sum(axis=1))
                self._predictions.expected[some, number] = features @ means[number].sum(axis=0) + running.sum(
                    axis=1
                )
