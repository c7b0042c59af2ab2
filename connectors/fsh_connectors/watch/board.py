"""What the page knows of every symbol. Its size is bounded, and it does not know who reads it."""

import math
import threading
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from fsh_connectors.display import COLOURS, book_state_names, imbalance_ranges
from fsh_connectors.watch.ring import Ring
from fsh_stream.config import Config
from fsh_stream.messages.events import MAX_STATES
from fsh_stream.typing import Label
from fsh_stream.units import SECOND

MAX_SYMBOLS = 1_000
FORECASTS_KEPT, EVENTS_KEPT = 900, 5_000
HORIZON_FIELDS = ("count_low", "count_high", "p_up", "p_down", "expected_move", "volatility")
QUIET_SECONDS, _QUIET_GAPS = 10.0, 5
_USUAL_FORECASTS, _USUAL_GAPS = 3_600, 50  # that the running means span
_ROUNDING = 1e-9


class Status(NamedTuple):
    text: str
    is_fault: bool = False


class Latest(NamedTuple):
    """A symbol's row of the table."""

    activity: float = math.nan  # the expected count over its running mean
    direction: float = math.nan  # p_up - p_down
    state: Label = ""
    warm: bool = False
    drift: bool = False
    arrived: float = 0.0  # seconds since 1970


class SymbolHistory:
    """One symbol's recent forecasts and, where the messages are at hand, what then happened."""

    def __init__(self, config: Config) -> None:
        self.forecasts, self.outcomes = Ring(FORECASTS_KEPT), Ring(FORECASTS_KEPT)
        self.events, self.mids = Ring(EVENTS_KEPT), Ring(EVENTS_KEPT)
        self.types: tuple[str, ...] = ()  # those that are drawn
        self.states: list[Label] = []
        self.latest, self.ts = Latest(), 0
        self.is_book = self.has_price = self.has_interval = self.has_messages = False
        self.horizon_seconds = math.nan
        self._config, self._ranges, self._names = config, imbalance_ranges(config), book_state_names(config)
        self._usual_count = self._usual_gap = self._active_at = 0.0
        self._gaps = _QUIET_GAPS  # as if that many short ones had come

    @property
    def state_names(self) -> Mapping[Label, str]:
        """Empty if the states go by their own labels."""
        return self._names if self.is_book else {}

    @property
    def _quiet_after(self) -> float:
        return max(QUIET_SECONDS, _QUIET_GAPS * self._usual_gap)

    def is_quiet(self, now: float) -> bool:
        return now - self._active_at > self._quiet_after

    def add(self, forecast: Mapping[str, Any], arrived: float) -> None:
        """Take the JSON form of a forecast. A malformed one raises before anything has changed."""
        ts, state, horizon = int(forecast["ts"]), forecast["state"], self._horizon(forecast["horizons"])
        if not isinstance(state, int | str) or not 0 <= abs(ts) < 2**62:
            raise ValueError("not a forecast")
        types = tuple(dict.fromkeys([*self.types, *forecast["intensity"]]))[: len(COLOURS)]
        values = {name: horizon.get(name) for name in (*HORIZON_FIELDS, "seconds")}
        values["expected"], values["imbalance"] = sum(horizon["expected"].values()), forecast.get("imbalance")
        for number, name in enumerate(types):
            for field in ("intensity", "intensity_low", "intensity_high"):
                values[f"{field}_{number}"] = forecast[field].get(name)
        row = {name: float(value) for name, value in values.items() if value is not None}
        warm, drift, self.horizon_seconds = (
            bool(forecast["warm"]),
            bool(forecast["drift"]),
            row.pop("seconds"),
        )

        # A heartbeat's time is a guess, and the forecasts after it may be earlier.
        if not forecast.get("heartbeat"):
            if ts < self.ts:  # the topic was written again from its start
                self.forecasts = Ring(FORECASTS_KEPT)
            if state not in self.states and len(self.states) < MAX_STATES:
                self.states.append(state)
            self.ts, self.types = ts, types
            self.has_price |= "p_up" in row
            self._check_state(state, row.get("imbalance"))
            self.has_interval |= "count_low" in row
            self.forecasts.append(
                ts, row | {"state": self.states.index(state)} if state in self.states else row
            )
            self._usual_count += (row["expected"] - self._usual_count) / min(
                self.forecasts.written, _USUAL_FORECASTS
            )
            self.note_activity(arrived)
        activity = row["expected"] / self._usual_count if self._usual_count else math.nan
        direction = row.get("p_up", math.nan) - row.get("p_down", math.nan)
        self.latest = Latest(activity, direction, state, warm, drift, arrived)

    def _horizon(self, horizons: list[Mapping[str, Any]]) -> Mapping[str, Any]:
        """The first of --horizon. A topic that lacks it is shown at its own first."""
        wanted = self._config.horizons_ns[0] / SECOND
        return next((one for one in horizons if one["seconds"] == wanted), horizons[0])

    def _check_state(self, state: Label, imbalance: float | None) -> None:
        """A topic does not say which bins the service has. If they are not ours, our names would be wrong."""
        if imbalance is not None or self.has_price:
            self.is_book = True
            if isinstance(state, int) and state in self._names:
                low, high = self._ranges[state % len(self._ranges)]
                if low - _ROUNDING <= (imbalance or 0.0) <= high + _ROUNDING:
                    return
            self._names = {}

    def note_activity(self, now: float) -> None:
        if self._active_at and now > self._active_at:
            self._gaps = min(self._gaps + 1, _USUAL_GAPS)
            gap = min(now - self._active_at, self._quiet_after)  # one long stall is not the usual pace
            self._usual_gap += (gap - self._usual_gap) / self._gaps
        self._active_at = now


class Board:
    """Hold `lock` to read or change a history, and never while waiting for anything."""

    def __init__(self, config: Config, source: str) -> None:
        self.config, self.source = config, source
        self.lock = threading.Lock()
        self.symbols: dict[str, SymbolHistory] = {}  # only grows, so a row of the table keeps its place
        self.status = Status("waiting for the first message")
        self.left_out: Counter[str] = Counter()

    def history(self, symbol: str | None, config: Config) -> SymbolHistory:
        """`config` is the one in force for the symbol, which a book without sizes changes."""
        name = symbol or ""
        if name not in self.symbols:
            self.symbols[name] = SymbolHistory(config)
        return self.symbols[name]

    def add(self, forecast: Any, arrived: float | None = None) -> None:
        """Take what should be a forecast's JSON form. Anything else is counted and left out."""
        with self.lock:
            try:
                name = str(forecast.get("symbol") or "")
                if name not in self.symbols and len(self.symbols) == MAX_SYMBOLS:
                    self.left_out[f"past the limit of {MAX_SYMBOLS:,} symbols"] += 1
                    return
                history = self.symbols.get(name) or SymbolHistory(self.config)
                history.add(forecast, arrived or time.time())
                self.symbols[name] = history
            except (AttributeError, LookupError, OverflowError, TypeError, ValueError):
                self.left_out["not a forecast"] += 1
