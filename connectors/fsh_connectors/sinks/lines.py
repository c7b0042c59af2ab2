"""JSON lines: a nested object a forecast."""

from collections.abc import Iterable
from typing import IO, TYPE_CHECKING

import orjson

if TYPE_CHECKING:
    from fsh_stream.forecast import ForecastTable


def encode(table: "ForecastTable") -> bytes:
    return b"".join([orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE) for row in table.to_dicts()])


def write_jsonl(blocks: Iterable[bytes], file: IO[bytes]) -> None:
    for block in blocks:
        file.write(block)
