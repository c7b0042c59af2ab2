"""A vendor's book messages often have a time and a `type`, and must not pass for events."""

from typing import Any

from fsh_connectors.feeds.tables.json_lines import JsonTable
from fsh_connectors.feeds.tables.table import Table
from fsh_stream.errors import InputError

_LEVEL_KEYS = ("bids", "asks", "bid", "ask", "b", "a", "offers", "changes", "levels", "updates")
_BOOK_UPDATE = r"(?i)^(snapshot|delta|update|l2_?update|depth_?update|book|order_?book)$"


def refuse_unknown_book(table: Table) -> None:
    nested = isinstance(table, JsonTable) and any(map(_holds_levels, table.first_objects))
    label = table.column("type")
    if nested or (
        label and table.column("price") and table.column("side") and table.mostly(label, _BOOK_UPDATE)
    ):
        raise InputError(
            f"{table.source.name}: it holds changes of a book, in a layout that is not read; write them as "
            "level or order messages (docs/messages.md), or pass --format events to take each as an event"
        )


def _holds_levels(value: Any) -> bool:
    for key, inner in value.items() if type(value) is dict else enumerate(value[:2]):
        if (
            type(inner) is list
            and inner
            and type(inner[0]) in (list, dict)
            and str(key).lower() in _LEVEL_KEYS
        ):
            return True
        if type(inner) in (list, dict) and _holds_levels(inner):
            return True
    return False
