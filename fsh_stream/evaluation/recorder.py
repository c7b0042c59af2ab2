"""A processor that keeps every score and forecast of its run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fsh_stream.config import Config
from fsh_stream.forecast import ForecastTable
from fsh_stream.messages import events as ev
from fsh_stream.messages.frames import from_frame
from fsh_stream.processor import Processor
from fsh_stream.storage import envelope
from fsh_stream.stream.refit.refitter import RefitReport, Refitter
from fsh_stream.stream.state import SCORE
from fsh_stream.stream.validation import Validator
from fsh_stream.typing import Array
from fsh_stream.units import format_duration

_KIND, _VERSION = "checkpoint of an evaluation", 1


class Tape:
    """An array that grows at its end."""

    def __init__(self, dtype: Any) -> None:
        self._parts = [np.zeros(0, dtype)]

    def append(self, part: Array) -> None:
        self._parts.append(part)

    def read(self) -> Array:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]


class Log:
    """One processor's observer."""

    def __init__(self) -> None:
        self.scores = Tape(SCORE)
        self.refits: list[RefitReport] = []

    def scored(self, scores: Array) -> None:
        self.scores.append(scores)

    def refitted(self, report: RefitReport) -> None:
        self.refits.append(report)


def _without_state(config: Config) -> Config:
    one_state = {"state_from": "imbalance", "bins": 1, "edges": None, "spread_edges": None, "states": ()}
    return config.model_copy(update=one_state)


class Recorder(Processor):
    """Beside it runs a twin that gets the same events and no state, to show what the state is worth."""

    def _attach(self, validator: Validator, refitter: Refitter) -> None:
        super()._attach(validator, refitter)
        by_horizon = "<f8", (len(self.config.horizons_ns),)
        self._tick = np.dtype([("ts", "<i8"), ("p_any", *by_horizon), ("expected", *by_horizon)])
        self.ticks, self.log, self.twin_log = Tape(self._tick), Log(), Log()
        self._watch(self.log)
        self._adopt_twin(Processor.from_config(_without_state(self.config)))

    def _adopt_twin(self, twin: Processor) -> None:
        self.twin = twin
        twin._watch(self.twin_log)

    def learn_many(
        self, frame: Any, *, emit: Callable[[ForecastTable], object] | None = None, forecasts: bool = False
    ) -> Any:
        def keep(table: ForecastTable) -> None:
            self._keep(table)
            if emit:
                emit(table)

        messages = from_frame(frame, self._engine.given_config.unit_ns)
        aligned = super().learn_many(messages, emit=keep, forecasts=forecasts)
        records = messages.records.copy()
        records["state"] = ev.ABSENT
        self.twin.learn_many(replace(messages, records=records, states=()))
        return aligned

    def _keep(self, table: ForecastTable) -> None:
        columns, ticks = table.columns(), np.zeros(len(table), self._tick)
        ticks["ts"] = columns["ts"]
        for number, horizon in enumerate(map(format_duration, table.horizons_ns)):
            ticks["p_any"][:, number] = columns[f"p_any_{horizon}"]
            ticks["expected"][:, number] = sum(columns[f"expected_{name}_{horizon}"] for name in table.types)
        self.ticks.append(ticks)

    def _tapes(self) -> dict[str, Tape]:
        return {"ticks": self.ticks, "scores": self.log.scores, "twin_scores": self.twin_log.scores}

    def to_bytes(self) -> bytes:
        processors = {"processor": super().to_bytes(), "twin": self.twin.to_bytes()}
        arrays = {name: np.frombuffer(data, np.uint8) for name, data in processors.items()}
        arrays |= {name: tape.read() for name, tape in self._tapes().items()}
        return envelope.pack(_KIND, _VERSION, {"refits": self.log.refits}, arrays)

    @classmethod
    def from_bytes(cls, data: bytes, config: Config | None = None) -> Self:
        _, meta, arrays = envelope.unpack(data, _KIND, _VERSION)
        recorder = super().from_bytes(arrays["processor"].tobytes(), config)
        recorder._adopt_twin(Processor.from_bytes(arrays["twin"].tobytes()))
        recorder.log.refits = [RefitReport(*report) for report in meta["refits"]]
        for name, tape in recorder._tapes().items():
            tape.append(arrays[name])
        return recorder

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)
