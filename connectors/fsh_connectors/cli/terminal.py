"""What commands print. Results go to standard output, all else to standard error."""

import json
import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO
from unicodedata import east_asian_width

from fsh_connectors.text import printable


def say(line: object = "", file: TextIO | None = None) -> None:
    """One line of a result."""
    file = file or sys.stdout
    encoding = file.encoding or "utf-8"
    file.write(printable(line).encode(encoding, "backslashreplace").decode(encoding) + "\n")


def tell(line: object) -> None:
    """One line that is no part of the result."""
    say(line, sys.stderr)


def warn(sentence: object) -> None:
    tell(f"warning: {sentence}")


def _width(text: str) -> int:
    return sum(1 + (east_asian_width(char) in "WF") for char in text)


def table_lines(rows: Iterable[Sequence[object]], left_columns: int = 1) -> list[str]:
    """Rows of equal length in columns. The first `left_columns` are set to the left, the rest to the right.

    >>> table_lines([("type", "events"), ("bid", 7)])
    ['type  events', 'bid        7']
    """
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _width(cell))
        return cell + padding if column < left_columns else padding + cell

    return ["  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells]


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Mapping[str, Any]) -> None:
    """One JSON object on one line. Arrays become lists, and a number that is not finite becomes null.

    >>> print_json({"score": math.nan})
    {"score": null}
    """
    print(json.dumps(_plain(result), allow_nan=False))


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[float | None, str], None]]:
    """Gives `update(share done or None, detail)`. The bar shows only on a terminal, and is wiped after."""
    if not (shown and sys.stderr.isatty()):
        yield lambda share, detail: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task(printable(label), total=None, detail="")
        yield lambda share, detail: bar.update(
            task, total=None if share is None else 1, completed=share, detail=printable(detail)
        )


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Show what both packages log: warnings, unless a command lowers a logger's level."""
    handler = _StderrHandler()
    loggers = [logging.getLogger(name) for name in ("fsh_stream", "fsh_connectors")]
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
