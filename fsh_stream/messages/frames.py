"""Frames of messages: polars, pandas, or a dict of arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from fsh_stream.errors import MessageError, shown
from fsh_stream.messages import events as ev
from fsh_stream.messages.batch import Messages, label_code
from fsh_stream.messages.single import malformed, read_choice, read_label, read_number, read_text, read_time
from fsh_stream.typing import Array
from fsh_stream.units import SECOND, TIME_LIMIT

_FURTHER_KINDS = {"kind", "snapshot", "last", "sequence"}
_KNOWN = {"ts", "time", "symbol", "type", "state", "action", "side", "price", "size", "order_id"}
_KNOWN |= {*ev.QUOTE_FIELDS, *_FURTHER_KINDS}
_TELLING = {*ev.QUOTE_FIELDS, "type", "state", "kind"}  # without one, misnamed quotes would pass for events
_WHOLE = ("ts", "order_id", "sequence")


def library_of(frame: Any) -> str:
    return type(frame).__module__.partition(".")[0]


def _array(column: Any) -> Array:
    """Whole numbers beside nulls stay whole, and times lose their zone but not their nanoseconds."""
    library = library_of(column)
    if library == "polars" and column.null_count() and not column.dtype.is_float():
        column = column.dt.epoch("ns") if column.dtype.is_temporal() else column
        return np.array(column.to_list(), object)
    if library == "pandas" and not isinstance(column.dtype, np.dtype):
        if getattr(column.dtype, "tz", None) is not None:
            return np.asarray(column.dt.tz_convert(None))
        return column.to_numpy(object, na_value=None)
    if isinstance(column, list | tuple) and len(set(map(type, column))) > 1:
        return np.array(column, object)
    return np.asarray(column)


def _columns(frame: Any) -> dict[str, Array]:
    names = frame.keys() if isinstance(frame, Mapping) else frame.columns
    columns = {name: _array(frame[name]) for name in names if name in _KNOWN}
    if "ts" not in columns and "time" not in columns:
        raise malformed(
            f"a frame needs a column ts (or time, in an event table); it has {shown(list(names))}"
        )
    if "ts" in columns and not _TELLING & set(columns) and set(names) - {"ts", "symbol"}:
        raise malformed(
            "a frame needs bid_price, bid_size, ask_price and ask_size, or a type, or a kind; "
            f"it has {shown(list(names))}"
        )
    length = columns.get("ts", columns.get("time", np.empty(0))).size
    if "symbol" in columns and columns["symbol"].ndim == 0:
        columns["symbol"] = np.full(length, columns["symbol"])
    for name, column in columns.items():
        if column.shape != (length,):
            raise malformed(f"the column {name} has the shape {column.shape}, but there are {length} times")
    return columns


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def _each(values: Iterable[Any], read: Any) -> list[Any]:
    results: list[Any] = []
    try:
        for value in values:
            results.append(read(None if _is_null(value) else value))
    except MessageError as error:
        raise error.at_row(len(results)) from None
    return results


def _times(columns: dict[str, Array], unit_ns: int) -> Array:
    name = "ts" if "ts" in columns else "time"
    column, scale = columns[name], 1 if name == "ts" else unit_ns
    if column.dtype.kind == "M" and not np.isnat(column).any():
        exact = column.astype("M8[ns]")
        if np.array_equal(exact.astype(column.dtype), column):
            return exact.view(np.int64)
    if column.dtype.kind in "iu" and np.abs(column.astype(float)).max(initial=0) * scale < TIME_LIMIT:
        return column.astype(np.int64) * scale

    def read(value: Any) -> int:
        if name == "time" and isinstance(value, Real):
            read_number(value, name)
            value = round(Decimal(str(value)) * scale)  # by its decimals, as a file's text is read
        elif isinstance(value, date) and not isinstance(value, datetime):
            value = value.isoformat()
        return read_time(value, name)

    return np.array(_each(column if column.dtype.kind == "M" else column.tolist(), read), np.int64)


def _coded(column: Array, read: Any) -> Array:
    """What `read` gives for each value, calling it once for each distinct one."""
    seen: dict[Any, int] = {}

    def remembered(value: Any) -> int:
        key = type(value), value if isinstance(value, str | Real) else id(value)
        if key not in seen:
            seen[key] = read(value)
        return seen[key]

    return np.array(_each(column.tolist(), remembered), np.int16)


def _labels(column: Array | None, name: str, convert: Any) -> tuple[Array | int, tuple[Any, ...]]:
    if column is None:
        return ev.ABSENT, ()
    codes: dict[Any, int] = {}
    coded = _coded(
        column, lambda value: label_code(codes, None if value is None else convert(read_label(value, name)))
    )
    return coded, tuple(codes)


def _symbol(values: Iterable[Any]) -> str | None:
    found: list[str] = []

    def read(value: Any) -> None:
        if value is not None and [value] != found:
            found.append(read_text(value, "symbol"))
            if len(found) > 1:
                cause = f"a processor follows one symbol, and {shown(found[1])} comes after {shown(found[0])}"
                raise MessageError("other_symbol", cause)

    _each(values, read)
    return found[0] if found else None


def _from_columns(columns: dict[str, Array], times: Array) -> Messages:
    quoted = [columns[name] for name in ev.QUOTE_FIELDS if name in columns]
    is_plain = len(quoted) == len(ev.QUOTE_FIELDS) and "type" not in columns if quoted else True
    if (
        not is_plain
        or _FURTHER_KINDS & set(columns)
        or any(column.dtype.kind not in "iuf" for column in quoted)
    ):
        listed = {name: column.tolist() for name, column in columns.items()} | {"ts": times.tolist()}
        rows = (dict(zip(listed, row, strict=True)) for row in zip(*listed.values(), strict=True))
        return Messages.from_dicts(map(_without_nulls, rows))
    records = ev.blank_records(len(times), ev.QUOTE if quoted else ev.EVENT)
    records["ts"] = times
    records["state"], states = _labels(columns.get("state"), "state", lambda label: label)
    if not quoted:
        records["type"], types = _labels(columns.get("type"), "type", str)
        return Messages(records, types, states)
    if "action" in columns:
        actions = {name: code for code, name in enumerate(ev.ACTIONS)}
        records["action"] = _coded(columns["action"], lambda value: read_choice(value, "action", actions))
    for side in ("bid", "ask"):
        price, size = columns[f"{side}_price"], columns[f"{side}_size"]
        # A frame's null arrives as NaN.
        empty = np.where(np.isnan(price), np.isnan(size) | (size == 0), (size == 0) & np.isfinite(price))
        records[f"{side}_price"], records[f"{side}_size"] = (
            np.where(empty, 0, price),
            np.where(empty, 0, size),
        )
    return Messages(records, (), states)


def _without_nulls(row: dict[str, Any]) -> dict[str, Any]:
    message = {name: value for name, value in row.items() if not _is_null(value)}
    for name in _WHOLE:
        if isinstance(message.get(name), float) and message[name].is_integer() and abs(message[name]) < 2**53:
            message[name] = int(message[name])
    if message.get("kind", "quote") == "quote" and "type" not in message:
        return {name: None for name in ev.QUOTE_FIELDS if name in row} | message
    return message


def from_frame(frame: Any, unit_ns: int = SECOND) -> Messages:
    """One symbol's messages, from a frame or from dicts. Numbers in a column `time` are in the given unit."""
    if isinstance(frame, Messages):
        return frame
    if library_of(frame) == "polars" and hasattr(frame, "collect"):
        frame = frame.collect()
    if isinstance(frame, Mapping) or hasattr(frame, "columns"):
        columns = _columns(frame)
        symbol = _symbol(columns.pop("symbol").tolist()) if "symbol" in columns else None
        return replace(_from_columns(columns, _times(columns, unit_ns)), symbol=symbol)
    if not isinstance(frame, Iterable) or isinstance(frame, str | bytes):
        raise malformed(
            f"give a polars or pandas frame, a dict of arrays or a list of messages, not {shown(frame)}"
        )
    listed = list(frame)
    return replace(Messages.from_dicts(listed), symbol=_symbol(message.get("symbol") for message in listed))


def like(frame: Any, columns: dict[str, Array]) -> Any:
    """The columns as the kind of frame that the user gave, and with its index."""
    if library_of(frame) == "pandas":
        import pandas as pd

        return pd.DataFrame(columns, index=frame.index)
    if library_of(frame) != "polars":
        return columns
    import polars as pl

    return pl.DataFrame(
        pl.Series(name, [None if label is None else str(label) for label in column], pl.String)
        if column.dtype == object
        else pl.Series(name, column, nan_to_null=True)
        for name, column in columns.items()
    )
