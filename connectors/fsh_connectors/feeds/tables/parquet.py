"""Parquet, read a slice at a time."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from fsh_connectors.feeds.content import Content
from fsh_connectors.feeds.tables.rows import NUMBER, Rows
from fsh_connectors.feeds.tables.table import HEAD_ROWS, Table
from fsh_stream.errors import InputError

MAGIC = b"PAR1"
SLICE_ROWS = 1 << 16
_Result = TypeVar("_Result")


class ParquetTable(Table):
    container = "Parquet"
    counted_in = "row"

    def __init__(self, content: Content) -> None:
        self.source = source = content.source
        path = source.path
        if path is None or content.compressed:  # Parquet is read from its end
            path = Path(
                content.closing.enter_context(tempfile.TemporaryDirectory(prefix="fsh-feed-")), "copy"
            )
            with path.open("wb") as copy:
                copy.writelines(content.blocks())
            content.ended_whole(f"byte {source.bytes_read}")
        self._place = f"byte {path.stat().st_size}"
        scan = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
        names = self._guarded(scan.collect_schema).names()
        self.has_header = names != [str(position) for position in range(len(names))]
        super().__init__(content, names)
        self._scan = scan.select(pl.nth(int(column)).alias(column) for column in self.names)
        self._length = self._guarded(scan.select(pl.len()).collect).item()
        self._place = "row 1"
        self.head = self._guarded(self._scan.head(HEAD_ROWS).collect)
        for column, name in list(self.names.items()):
            if name == "__index_level_0__":  # pandas' index
                if self.head[column].dtype.is_temporal():
                    self.names[column] = "datetime"
                else:
                    del self.names[column]

    def _guarded(self, step: Callable[[], _Result]) -> _Result:
        try:
            return step()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).partition("\n")[0][:200]
            raise InputError(
                f"{self.source.name}, {self._place}: the Parquet file is cut short or damaged ({cause})"
            ) from None

    def _blocks(self, columns: list[str]) -> Iterator[Rows]:
        for start in range(0, self._length, SLICE_ROWS):
            self._place = f"from row {start + 1}"
            frame = self._guarded(self._scan.select(columns).slice(start, SLICE_ROWS).collect)
            self.source.bytes_read = (self.source.size or 0) * (start + len(frame)) // self._length
            yield Rows(self, frame.with_columns(pl.Series(NUMBER, np.arange(len(frame)) + start + 1)))
