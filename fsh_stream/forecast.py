"""A forecast, and many of them as a table."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from fsh_stream.typing import Array, Label
from fsh_stream.units import SECOND, format_duration


class _Keyed:
    """Fields can also be read by name, as from the JSON form."""

    __slots__ = ()

    def keys(self) -> list[str]:
        return [field.name for field in fields(self)]  # type: ignore[arg-type]

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:  # type: ignore[attr-defined]
            raise KeyError(name)
        return getattr(self, name)


@dataclass(slots=True)
class Horizon(_Keyed):
    """What is to come within `seconds`."""

    seconds: float
    p_any: float  # the chance of any event
    p_first: dict[str, float]  # the chance that an event comes, and the first is of this type
    expected: dict[str, float]  # the mean number of events


@dataclass(slots=True)
class Forecast(_Keyed):
    """Intensities are events per time unit, at the posterior mean. Low and high span 90%."""

    symbol: str | None
    ts: int
    warm: bool  # false until the first fit
    state: Label
    imbalance: float | None
    model_version: int
    drift: bool
    intensity: dict[str, float]
    intensity_low: dict[str, float]
    intensity_high: dict[str, float]
    horizons: list[Horizon]

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
        return {**self, "horizons": [{**horizon} for horizon in self.horizons]}


def _column_name(type_name: str) -> str:
    """Keeps the intensity of a type `low_x` apart from the low end of a type `x`."""
    return "_" + type_name if type_name.startswith(("low_", "high_", "_")) else type_name


@dataclass(slots=True)
class ForecastTable:
    """Forecasts of one symbol that have the same types."""

    symbol: str | None
    types: tuple[str, ...]
    states: Sequence[Label]
    horizons_ns: tuple[int, ...]
    heads: Array  # of FORECAST_HEAD
    values: Array  # see `forecast_width`

    def __len__(self) -> int:
        return len(self.heads)

    def __getitem__(self, rows: slice | Array) -> "ForecastTable":
        return replace(self, heads=self.heads[rows], values=self.values[rows])

    def _rows(self, horizon_type: Callable[..., Any]) -> Iterator[tuple[Any, ...]]:
        """Each forecast's fields, in their order."""
        by_type, states = partial(zip, self.types), self.states or (0,)
        for head, listed in zip(self.heads.tolist(), self.values.tolist(), strict=True):
            ts, model_version, imbalance, state, warm, drift, _ = head
            values = iter(listed)  # each `by_type` takes its share
            yield (
                self.symbol,
                ts,
                warm,
                states[state],
                imbalance if imbalance == imbalance else None,
                model_version,
                drift,
                dict(by_type(values)),
                dict(by_type(values)),
                dict(by_type(values)),
                [
                    horizon_type(
                        seconds=nanoseconds / SECOND,
                        p_any=next(values),
                        p_first=dict(by_type(values)),
                        expected=dict(by_type(values)),
                    )
                    for nanoseconds in self.horizons_ns
                ],
            )

    def to_dicts(self) -> Iterator[dict[str, Any]]:
        """The JSON form of each."""
        return (dict(zip(Forecast.__dataclass_fields__, row, strict=True)) for row in self._rows(dict))

    def forecasts(self) -> list[Forecast]:
        return [Forecast(*row) for row in self._rows(Horizon)]

    def __iter__(self) -> Iterator[Forecast]:
        return iter(self.forecasts())

    def columns(self) -> dict[str, Array]:
        """The flat form. A stream with no book has NaN for its imbalance."""
        heads, states = self.heads, self.states or (0,)
        whole = all(isinstance(state, int) for state in states)
        columns = {
            "symbol": np.full(len(self), self.symbol, object),
            "ts": heads["ts"].copy(),
            "warm": heads["warm"].copy(),
            "state": np.array(states, np.int64 if whole else object)[heads["state"]],
            "imbalance": heads["imbalance"].copy(),
            "model_version": heads["model_version"].copy(),
            "drift": heads["drift"].copy(),
        }
        names = [f"intensity_{_column_name(name)}" for name in self.types]
        names += [f"intensity_{end}_{name}" for end in ("low", "high") for name in self.types]
        for horizon in map(format_duration, self.horizons_ns):
            names.append(f"p_any_{horizon}")
            names += [f"{what}_{name}_{horizon}" for what in ("p_first", "expected") for name in self.types]
        return columns | dict(zip(names, np.ascontiguousarray(self.values.T), strict=True))


def joined_columns(tables: Sequence[ForecastTable]) -> dict[str, Array]:
    """The flat form of one stream's tables. A type has NaN in the rows before its first event."""
    parts = [table.columns() for table in tables]
    return {
        name: np.concatenate([part.get(name, np.full(len(part["ts"]), np.nan)) for part in parts])
        for name in parts[-1]
    }
