"""A user's events or book messages, as rows between a start and an end."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsh_stream.config import Config
from fsh_stream.errors import InputError, MessageError, shown
from fsh_stream.messages.batch import Messages
from fsh_stream.messages.frames import from_frame
from fsh_stream.model.features.basis import Basis, new_influence
from fsh_stream.model.features.families import advance_over
from fsh_stream.model.history import ROW, Stretch
from fsh_stream.stream import loop
from fsh_stream.stream.engine import Engine
from fsh_stream.stream.validation import Validator
from fsh_stream.typing import Array, Label
from fsh_stream.units import SECOND, TIME_LIMIT, format_instant


def read_times(values: Any, name: str, unit_ns: int) -> Array:
    """Nanoseconds, from what a column `time` may hold: numbers in the time unit, or dates."""
    column = values if hasattr(values, "__len__") and not isinstance(values, str) else [values]
    try:
        times = from_frame({"time": column}, unit_ns).records["ts"]
    except MessageError as error:
        raise InputError(f"{name}: {error.cause}") from None
    if (np.abs(times) > TIME_LIMIT).any():
        raise InputError(f"{name}: a time must lie within 146 years of 1970")
    return times


def _blank(ts: int, state: int, at_risk: bool) -> Array:
    row = np.zeros(1, ROW)
    row["ts"], row["state"], row["at_risk"] = ts, state, at_risk
    return row


@dataclass(frozen=True, eq=False)
class Observed:
    """One realisation. Gap n lies after `rows[n]`; the first row holds no event, and the last is the end.

    Events before `start` are only history.
    """

    rows: Array
    start: int
    types: tuple[str, ...]
    states: tuple[Label, ...]
    is_book: bool
    open_ended: bool  # whether time after the last row would be at risk

    @cached_property
    def counted(self) -> Array:
        """[gap]: whether its time and the events at its end count."""
        return self.rows["at_risk"][1:] & (self.rows["ts"][1:] >= self.start)

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """[gap]: the ages in seconds between which it counts."""
        times = self.rows["ts"]
        low, high = np.maximum(self.start - times[:-1], 0), np.diff(times)
        return low * self.counted / SECOND, high * self.counted / SECOND

    @property
    def exposure(self) -> float:
        return float(np.subtract(*self.spans[::-1]).sum())

    @cached_property
    def events(self) -> Array:
        """[gap, type]: whether an event that counts ends it."""
        bits = self.rows["types"][1:] * self.counted
        return bits[:, None] & (1 << np.arange(len(self.types), dtype=np.uint32)) != 0

    def between(self, start: int | None, end: int | None) -> "Observed":
        """Both ends are included. None leaves an end as it is."""
        rows, open_ended = self.rows, self.open_ended
        start = self.start if start is None else start
        if start < rows["ts"][0] and not self.is_book:
            rows = rows.copy()
            rows["ts"][0] = start
        if end is not None:
            if end < max(start, rows["ts"][0]):
                opening = format_instant(max(start, rows["ts"][0]))
                raise InputError(f"the end, {format_instant(end)}, is before the start, {opening}")
            kept = int(np.searchsorted(rows["ts"], end, "right"))
            open_ended = bool(rows["at_risk"][kept]) if kept < len(rows) else open_ended
            rows = rows[:kept]
            if rows["ts"][-1] < end:
                rows = np.concatenate([rows, _blank(end, rows["state"][-1], open_ended)])
        return replace(self, rows=rows, start=start, open_ended=open_ended)

    def relabelled(self, types: tuple[str, ...], states: tuple[Label, ...]) -> "Observed":
        """With the codes of these labels. A state that is not among them gets the code after the last."""
        rows, bits = self.rows.copy(), self.rows["types"]
        rows["types"] = 0
        for code, name in enumerate(self.types):
            own = (bits >> code) & 1
            if name in types:
                rows["types"] |= own << types.index(name)
            elif own.any():
                raise InputError(
                    f"the type {shown(name)} is not one of the fit's, {shown(types)}; "
                    "to allow for it, name it in the option `types` of the fit"
                )
        codes = [states.index(name) if name in states else len(states) for name in self.states]
        rows["state"] = np.array(codes, np.uint8)[rows["state"]]
        return replace(self, rows=rows, types=types, states=states)

    def stretch(self, basis: Basis) -> Stretch:
        """For a design, which takes whole gaps: a start within a gap becomes a row."""
        rows, first = self.rows, int(np.searchsorted(self.rows["ts"], self.start))
        if first:
            rows = np.insert(rows, first, _blank(self.start, rows["state"][first - 1], False))
        influence = new_influence(basis)
        advance_over(basis, influence, rows, 0, first)
        return Stretch(rows, first, influence)


def _rows_of(messages: Messages, config: Config) -> Observed:
    """By the stream's own rules for books, ties and closures."""
    engine = Engine(config)
    validator = Validator(engine)
    for error in validator.refusals(messages):
        raise error
    if len(messages):
        loop.run(engine, validator.admit(messages), lambda: None)
    rows = engine.rows.copy()
    if not len(rows):
        raise InputError("there are no events")
    if rows["types"][0]:
        rows["at_risk"][0] = True
        rows = np.concatenate([_blank(rows["ts"][0], rows["state"][0], False), rows])
    labels = engine.known_types, tuple(engine.states.names)
    whole = Observed(rows, int(rows["ts"][0]), *labels, bool(engine.is_book), bool(engine.live["at_risk"]))
    return whole.between(None, validator.last_ts)


def _is_several(data: Any) -> bool:
    """A list of tables, and not one of messages."""
    if not isinstance(data, list | tuple) or not data:
        return False
    return not isinstance(data[0], Mapping) or np.ndim(data[0].get("ts", data[0].get("time"))) > 0


def _each_end(given: Any, name: str, count: int, unit_ns: int) -> list[int | None]:
    listed = list(given) if np.ndim(given) else [given] * count
    if len(listed) != count:
        raise InputError(f"{name} holds {len(listed)} times for {count} realisations; give one, or one each")
    return [None if time is None else int(read_times(time, name, unit_ns)[0]) for time in listed]


def observe(data: Any, config: Config, start: Any = None, end: Any = None) -> list[Observed]:
    """Each realisation in `data`, with labels of its own."""
    several = _is_several(data)
    tables = data if several else [data]
    starts = _each_end(start, "start", len(tables), config.unit_ns)
    ends = _each_end(end, "end", len(tables), config.unit_ns)
    observed: list[Observed] = []
    for table, *span in zip(tables, starts, ends, strict=True):
        try:
            observed.append(_rows_of(config._read(table), config).between(*span))
            if observed[-1].is_book != observed[0].is_book:
                raise InputError("order books and event tables cannot be mixed")
        except InputError as error:
            if not several:
                raise
            number = next(number for number, other in enumerate(tables) if other is table)
            raise InputError(f"realisation {number}: {error}") from error
    return observed


def _natural(label: Label) -> tuple[bool, float, str]:
    is_number = re.fullmatch(r"-?\d+(\.\d+)?", str(label)) is not None
    return not is_number, float(label) if is_number else 0.0, str(label)


def _in_order(named: Sequence[Any], found: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
    return (*named, *sorted(set().union(*found) - set(named), key=_natural))


def common_labels(observed: Sequence[Observed], config: Config) -> tuple[tuple[str, ...], tuple[Label, ...]]:
    """Those that the options name, then the others sorted, numbers first. A book's types keep their order."""
    first = observed[0]
    has_bins = first.is_book and config.state_from != "column"
    types = first.types if first.is_book else _in_order(config.types, [one.types for one in observed])
    return types, first.states if has_bins else _in_order(config.states, [one.states for one in observed])
