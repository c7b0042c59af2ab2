"""Calls the kernels, and does for them what only Python can."""

from collections.abc import Callable

import numpy as np

from fsh_stream.forecast import ForecastTable
from fsh_stream.stream.engine import Engine
from fsh_stream.stream.forecasting import forecast_at
from fsh_stream.stream.ingest import DONE, DUE, NEW_TYPE, REASONS, ROWS_FULL, ingest_many, ingest_one
from fsh_stream.stream.state import FORECASTS, SCORES, new_output
from fsh_stream.typing import Array

_TABLE_VALUES = 2**17
_SCORES = 8192
_NO_OUTPUT = new_output(0, 0, 0)  # never written to, but for zeros


def _table(engine: Engine, symbol: str | None, heads: Array, values: Array) -> ForecastTable:
    return ForecastTable(symbol, engine.known_types, engine.states.names, engine.horizons_ns, heads, values)


def forecast(engine: Engine, symbol: str | None, ts: int) -> ForecastTable:
    """A table of one forecast, in arrays that the next call writes over."""
    output = engine.one_forecast
    forecast_at.call(ts, engine.stream, engine.settings, engine.model, engine.outlook, output)
    return _table(engine, symbol, output.heads, output.values)


class Outlet:
    """Passes on the forecasts and scores of one batch, in pieces of bounded size."""

    def __init__(
        self,
        engine: Engine,
        symbol: str | None,
        messages: int,
        occasions: int,
        take_forecasts: Callable[[ForecastTable], object],
        take_scores: Callable[[Array], object] | None,
    ) -> None:
        self._engine, self._symbol, self._room = engine, symbol, 2 * messages + 16
        self._take_forecasts, self._take_scores = take_forecasts, take_scores
        self.output = new_output(occasions, 0, 0, _SCORES if take_scores else 0)
        self.renew()

    def flush(self) -> None:
        _, heads, values, scores, cursor = self.output
        forecasts, scored = cursor[FORECASTS], cursor[SCORES]
        cursor[FORECASTS] = cursor[SCORES] = 0
        if scored and self._take_scores:
            self._take_scores(scores[:scored].copy())
        if forecasts:
            self._take_forecasts(_table(self._engine, self._symbol, heads[:forecasts], values[:forecasts]))

    def renew(self) -> None:
        """New arrays, since the tables passed on keep the old ones."""
        width = self._engine.one_forecast.values.shape[1]
        room = min(self._room, _TABLE_VALUES // (width + 8) + 1) if self.output.occasions else 0
        self._room = min(4 * self._room, _TABLE_VALUES)
        self.output = self.output._replace(
            heads=np.zeros(room, self.output.heads.dtype), values=np.empty((room, width))
        )


def run(engine: Engine, records: Array, attend: Callable[[], None], outlet: Outlet | None = None) -> None:
    """Learn checked records. `attend` is called when one of the marks `due_*` is reached."""
    position, ingest = 0, ingest_many if outlet or len(records) > 1 else ingest_one
    while True:
        output = outlet.output if outlet else _NO_OUTPUT
        stop = ingest.call(
            records, position, engine.stream, engine.settings, engine.model, engine.outlook, output
        )
        if stop == DONE:
            break
        position, reason = divmod(stop, REASONS)
        if reason == DUE:
            attend()
        elif reason == ROWS_FULL:
            engine.keep_rows(engine.rows)
        else:
            if outlet:
                outlet.flush()
            if reason == NEW_TYPE:
                engine.add_type()
            if outlet:
                outlet.renew()
    if outlet:
        outlet.flush()
