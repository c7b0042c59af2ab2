"""JSON lines: a nested object a forecast."""

from collections.abc import Iterable
from typing import IO, TYPE_CHECKING, Any

import orjson

if TYPE_CHECKING:
    from fsh_stream.forecast import ForecastTable
    from fsh_stream.typing import Array

_ROWS_WORTH_A_TEMPLATE = 16


def _template(form: Any) -> bytes:
    """A forecast's JSON, with a slot for each column of the flat form. Both have the same order."""
    if isinstance(form, dict):
        members = (orjson.dumps(name).replace(b"%", b"%%") + b":" + _template(form[name]) for name in form)
        return b"{%b}" % b",".join(members)
    if isinstance(form, list):
        return b"[%b]" % b",".join(map(_horizon_template, form))
    return b"%b"


def _horizon_template(horizon: dict[str, Any]) -> bytes:
    return _template(horizon).replace(b"%b", orjson.dumps(horizon["seconds"]), 1)  # the length has no column


def _cells(column: "Array") -> list[bytes]:
    if column.dtype == object:
        return list(map(orjson.dumps, column.tolist()))
    return orjson.dumps(column, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")


def json_objects(table: "ForecastTable") -> list[bytes]:
    """The JSON of each forecast. A long table is written by columns, which spares six dicts a row."""
    if len(table) < _ROWS_WORTH_A_TEMPLATE:
        return list(map(orjson.dumps, table.to_dicts()))
    template = _template(next(table[:1].to_dicts()))
    columns = [_cells(column) for column in table.columns().values()]
    return [template % row for row in zip(*columns, strict=True)]


def encode(table: "ForecastTable") -> bytes:
    return b"\n".join([*json_objects(table), b""])


def write_jsonl(blocks: Iterable[bytes], file: IO[bytes]) -> None:
    for block in blocks:
        file.write(block)
