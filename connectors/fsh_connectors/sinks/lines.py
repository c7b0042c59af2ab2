"""JSON lines: a nested object a forecast."""

from collections.abc import Iterable, Mapping
from typing import IO, TYPE_CHECKING, Any

import orjson

if TYPE_CHECKING:
    from fsh_stream.events import Array
    from fsh_stream.forecast import ForecastTable

_ROWS_WORTH_A_TEMPLATE = 16


def _template(form: Mapping[str, Any]) -> bytes:
    """A forecast's JSON, with a slot for each column of the flat form. Both have the same order."""

    def slots(value: Any) -> bytes:
        if isinstance(value, dict):
            return b"{%b}" % members(value)
        return b"[%b]" % b",".join(map(horizon, value)) if isinstance(value, list) else b"%b"

    def members(values: Mapping[str, Any]) -> bytes:
        return b",".join(
            orjson.dumps(name).replace(b"%", b"%%") + b":" + slots(values[name]) for name in values
        )

    def horizon(values: dict[str, Any]) -> bytes:
        return slots(values).replace(b"%b", orjson.dumps(values["seconds"]), 1)  # the length has no column

    return slots(form)


def _cells(column: "Array") -> list[bytes]:
    if column.dtype == object:
        return list(map(orjson.dumps, column.tolist()))
    return orjson.dumps(column, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")


def json_objects(table: "ForecastTable") -> list[bytes]:
    """The JSON of each forecast. A long table is written by columns, which spares six dicts a row."""
    if len(table) < _ROWS_WORTH_A_TEMPLATE:
        return list(map(orjson.dumps, table.to_dicts()))
    template = _template(next(table[:1].to_dicts()))
    return [template % row for row in zip(*map(_cells, table.columns().values()), strict=True)]


def encode(table: "ForecastTable") -> bytes:
    return b"\n".join([*json_objects(table), b""])


def write_jsonl(blocks: Iterable[bytes], file: IO[bytes]) -> None:
    for block in blocks:
        file.write(block)
