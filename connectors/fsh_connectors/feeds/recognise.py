"""Tells from a file's content which container and which format it is."""

import re
from collections.abc import Sequence
from contextlib import ExitStack

from fsh_connectors.feeds.content import Content, Lines, text_lines
from fsh_connectors.feeds.formats import binance, databento, events, lobster, messages, quotes, tardis
from fsh_connectors.feeds.formats.assemble import Recognised
from fsh_connectors.feeds.formats.lobster_files import partner
from fsh_connectors.feeds.reading import NoData, Reading, Unrecognised
from fsh_connectors.feeds.sources import SEVEN_ZIP, ZIP, Source
from fsh_connectors.feeds.tables import parquet
from fsh_connectors.feeds.tables.delimited import DelimitedTable
from fsh_connectors.feeds.tables.json_lines import JsonTable, numbered
from fsh_connectors.feeds.tables.table import Table
from fsh_stream.errors import InputError
from fsh_stream.messages import events as ev

_READERS = {
    "databento": databento.read,
    "tardis": tardis.read,
    "binance": binance.read,
    "messages": messages.read,
    "quotes": quotes.read,
    "events": events.read,
}
_FIRST_TEXT = re.compile(rb"^[ \t]*(?!#|//)\S.{0,200}", re.MULTILINE)
_JSON_ARRAY = re.compile(rb"\s*\[\s*[\[{]")
_LOOK_BYTES = 1 << 16
_QUOTE_FLAG = "--columns bid_price=COLUMN,bid_size=COLUMN,ask_price=COLUMN,ask_size=COLUMN"


class BookWithoutTimes(NoData):
    """A LOBSTER book file, which is read through its message file."""


def open_table(source: Source, reading: Reading, closing: ExitStack) -> Table:
    content = Content(source, reading, closing)
    start = content.start
    if start.startswith(parquet.MAGIC):
        return parquet.ParquetTable(content, reading, closing)
    if start.startswith(b"DBN") and start[3:4] < b"\t":
        from fsh_connectors.feeds.tables.dbn import DbnTable

        return DbnTable(content, reading)
    if start.startswith((ZIP, SEVEN_ZIP, *content.COMPRESSED)) or start[257:262] == b"ustar":
        raise InputError(f"{source.name}: a tar file, or an archive inside another; unpack it first")
    rest = text_lines(content, reading.options.encoding)
    first = Lines(1, b"")
    while len(first.data) < _LOOK_BYTES and (more := next(rest, None)):
        first = Lines(1, first.data + more.data, more.unended)
    if not first.data.strip():
        raise NoData(f"{source.name}: the file is empty")
    if _JSON_ARRAY.match(first.data):
        raise Unrecognised(f"{source.name}: one JSON array; write an object a line, as jq -c '.[]' does")
    if binance.is_recording(first):
        return binance.Recording(source, reading, first, rest)
    text = _FIRST_TEXT.search(first.data)
    if text and text[0].lstrip().startswith(b"{") and next(numbered(first), None):
        return JsonTable(source, reading, first, rest)
    return DelimitedTable(source, reading, first, rest)


def recognise(
    source: Source, given: Sequence[Source], reading: Reading, closing: ExitStack
) -> tuple[Recognised, list[Table]]:
    """The input's messages, and the tables that they are read from. `given` are all files of the feed."""
    table = open_table(source, reading, closing)
    name: str | None = reading.options.format
    if not len(table.head) and not isinstance(table, binance.Recording):
        raise NoData(f"{source.name}: there are no rows in it")
    if isinstance(table, binance.Recording):
        if name not in (None, "binance"):
            raise InputError(f"{source.name}: this is a Binance recording, not --format {name}")
        name = "binance"
    elif name in (None, "lobster") and not reading.options.columns and lobster.is_book(table):
        other = partner(source, given)
        if other is None:
            raise BookWithoutTimes(
                f"{source.name}: no times, like a LOBSTER book file without its message file; "
                "if it is another table, name or number its columns, as in --columns time=1,type=2"
            )
        message_table = open_table(other, reading, closing)
        return lobster.read(message_table, table), [message_table, table]
    name = name or _format(table)
    if name != "lobster":
        return _READERS[name](table), [table]
    other = partner(source, given)
    books = [open_table(other, reading, closing)] if other else []
    return lobster.read(table, next(iter(books), None)), [table, *books]


def _format(table: Table) -> str:
    if table.has("warm", "modelversion"):
        raise NoData(f"{table.source.name}: it holds forecasts, not messages")
    for name, vendor in (("databento", databento), ("tardis", tardis), ("binance", binance)):
        if vendor.recognises(table):
            return name
    if lobster.message_columns(table):
        return "lobster"
    if len(table.names) == 1 and not table.has_header:
        return "events"
    if table.column("time") is None:
        found = f"no time among its columns {table.listing}" if table.has_header else "no header"
        example = "time=COLUMN" if table.has_header else "time=1,type=2"
        raise Unrecognised(f"{table.source.name}: {found}; name the columns, as in --columns {example}")
    if messages.recognises(table):
        return "messages"
    named = [column for column in map(table.column, ev.QUOTE_FIELDS) if column]
    if len(named) > 1 or any(len(table.names[column]) > 2 for column in named):
        return "quotes"
    if not table.column("type") and not table.column("state"):
        _refuse_doubtful_events(table)
    return "events"


def _refuse_doubtful_events(table: Table) -> None:
    """Any table with a time could be read as events. That must not happen to a book by accident."""
    if table.column("price") and table.column("size"):
        raise InputError(
            f"{table.source.name}: prices and sizes with no bid and ask, like trades with no book; pass "
            "--format events to take each row as an event, or add a column kind that says level or order"
        )
    others = [column for column in table.names if column != table.column("time")][:50]
    if sum(table.sample(column).str.contains(r"^-?[\d.,]+$").any() for column in others) >= 4:
        raise InputError(
            f"{table.source.name}: its columns {table.listing} may be quotes or events; "
            f"pass {_QUOTE_FLAG}, or --format events"
        )
