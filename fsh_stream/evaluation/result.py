"""One symbol's evaluation: what each model said, and what came."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fsh_stream.config import Config
from fsh_stream.evaluation.baselines import Baseline, Setting, Track, decay_rates_for
from fsh_stream.evaluation.digest import EWMA, LINEAR, MODEL, POISSON, digest
from fsh_stream.evaluation.ewma import best_averages
from fsh_stream.evaluation.recorder import Recorder
from fsh_stream.evaluation.timeline import Timeline
from fsh_stream.inference.threads import one_blas_thread
from fsh_stream.processor import Processor
from fsh_stream.stream.refit.refitter import RefitReport
from fsh_stream.typing import Array
from fsh_stream.units import SECOND


@dataclass(frozen=True, eq=False, repr=False)
class HorizonForecasts:
    """The scored forecasts at one horizon, by model, with the number of events that followed each."""

    seconds: float
    ts: Array
    observed: Array
    expected: dict[str, Array]
    p_any: dict[str, Array]
    half_lives: dict[str, float]  # of the exponential average, in seconds: for `count` and for `p_any`


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`to_dict()` gives the scores. The arrays behind them have a value for each scored event."""

    symbol: str | None
    types: tuple[str, ...]
    opening_ts: int = field(repr=False)  # when time at risk began
    processor: Processor = field(repr=False)  # as it stood at the end
    ts: Array = field(repr=False)
    event_types: Array = field(repr=False)  # positions in `types`
    loglik: dict[str, Array] = field(repr=False)  # by model
    stateless_loglik: Array | None = field(repr=False)  # None for a stream with one state
    residuals: dict[str, Array] = field(repr=False)  # by model
    horizons: list[HorizonForecasts] = field(repr=False)
    refits: list[RefitReport] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The same as `fsh-stream evaluate --json`."""
        return self.processor.summary() | digest([self])


def _own_track(processor: Processor, scores: Array, ticks: Array) -> Track:
    integrals = np.append(scores["integral"], processor._engine.live["integral_since_event"])
    return Track(scores["rate"], integrals, scores["residual"], ticks["p_any"], ticks["expected"])


def _loglik(track: Track, setting: Setting) -> Array:
    """Each event bears the integral since the one before, and the last also that to the end."""
    loglik = np.log(track.rates) + math.log(setting.config.unit_ns / SECOND) - track.integrals[:-1]
    loglik[-1:] -= track.integrals[-1]
    return loglik[setting.config.score_from :]


def _horizon(setting: Setting, tracks: dict[str, Track], number: int) -> HorizonForecasts:
    config, timeline, ticks = setting[:3]
    horizon_ns = config.horizons_ns[number]
    counts, seen = timeline.outcomes(ticks, horizon_ns)
    scored = seen & (timeline.events[ticks.instant] >= config.score_from)
    expected = {name: track.expected[scored, number] for name, track in tracks.items()}
    p_any = {name: track.p_any[scored, number] for name, track in tracks.items()}
    expected[EWMA] = p_any[EWMA] = np.zeros(0)
    half_lives = {}
    if scored.any():
        count, chance = best_averages(timeline, ticks, scored, horizon_ns, config.unit_ns)
        (expected[EWMA], half_lives["count"]), (p_any[EWMA], half_lives["p_any"]) = count, chance
    return HorizonForecasts(
        horizon_ns / SECOND, ticks.ts[scored], counts[scored], expected, p_any, half_lives
    )


def timeline_of(recorder: Recorder) -> Timeline:
    engine = recorder._engine
    end_ts = int(engine.rows["ts"][-1]) if len(engine.rows) else 0
    return Timeline(recorder.log.scores.read(), len(engine.known_types), end_ts, int(engine.live["exposure"]))


def conclude(recorder: Recorder) -> Evaluation:
    """Run the baselines over what a recorder has seen."""
    engine, config, scores = recorder._engine, recorder.config, recorder.log.scores.read()
    timeline = timeline_of(recorder)
    end_ts = timeline.ts[-1]
    ticks = recorder.ticks.read()
    # Of several forecasts at one time, only the last has seen all of that instant.
    ticks = ticks[
        (np.diff(ticks["ts"], append=end_ts) > 0) & (ticks["ts"] >= timeline.ts[0]) & (ticks["ts"] < end_ts)
    ]
    setting = Setting(
        config, timeline, timeline.ticks(ticks["ts"]), bool(engine.is_book), engine.settings.leading_types
    )
    folds = list(timeline.folds(config))
    with one_blas_thread():
        tracks = {
            MODEL: _own_track(recorder, scores, ticks),
            LINEAR: Baseline(setting, decay_rates_for(setting, folds)).run(folds),
            POISSON: Baseline(setting, np.zeros(0)).run(folds),
        }
    stateless = _own_track(recorder.twin, recorder.twin_log.scores.read(), ticks)
    scored = scores[config.score_from :]
    return Evaluation(
        symbol=recorder.symbol,
        types=engine.known_types,
        opening_ts=int(timeline.ts[0]),
        processor=Processor.from_bytes(Processor.to_bytes(recorder)),
        ts=scored["ts"].copy(),
        event_types=scored["type"].copy(),
        loglik={name: _loglik(track, setting) for name, track in tracks.items()},
        stateless_loglik=_loglik(stateless, setting) if len(np.unique(scores["state"])) > 1 else None,
        residuals={name: track.residuals[config.score_from :] for name, track in tracks.items()},
        horizons=[_horizon(setting, tracks, number) for number in range(len(config.horizons_ns))],
        refits=list(recorder.log.refits),
    )


def evaluate(frame: Any, **options: Any) -> Evaluation:
    """Walk the processor and the baselines forward through one symbol's messages.

    `frame` is anything that `Processor.learn_many` takes, and the options are those of `Processor`.

    >>> from fsh_stream.market import simulated_market
    >>> models = evaluate(simulated_market(3000), score_from=1000).to_dict()["models"]
    >>> models["fs-hawkes"]["loglik_per_event"] > models["poisson"]["loglik_per_event"]
    True
    """
    recorder = Recorder.from_config(Config(**options))
    recorder.learn_many(frame)
    return conclude(recorder)
