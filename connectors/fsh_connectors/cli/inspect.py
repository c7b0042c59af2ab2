"""`fsh-stream inspect`"""

from collections.abc import Iterator, Mapping
from typing import Any

from fsh_connectors.cli.flags import AsJson, Inputs
from fsh_connectors.cli.options import Shared, shared_options
from fsh_connectors.cli.terminal import print_json, progress_bar, say, table_lines, warn

_MOST_SHOWN = 20
_UNITS = ((86_400, "days"), (3_600, "hours"), (60, "minutes"))


@shared_options("feed")
def inspect(inputs: Inputs, shared: Shared, as_json: AsJson = False) -> None:
    """Show how an input is read: its format, symbols, span, clock, ties, disorder and counts."""
    options = shared.feed_options()

    from fsh_connectors.feeds.inspection import inspect_feed

    with progress_bar("Reading") as progress:
        found = inspect_feed(inputs, options, progress)
    for sentence in found["warnings"]:
        warn(sentence)
    if as_json:
        print_json(found)
        return
    for line in table_lines(_rows(found), left_columns=2):
        say(line)


def _length(seconds: float) -> str:
    size, unit = next(((size, unit) for size, unit in _UNITS if seconds >= 2 * size), (1, "s"))
    return f"{seconds / size:,.4g} {unit}"


def _listed(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{name} {count:,}" for name, count in counts.items())


def _rows(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for one in found["inputs"][:_MOST_SHOWN]:
        yield from (("file", name) for name in one["files"])
        yield "format", f"{one['format']}: {one['holds']}"
    if not found["tells_trades"]:
        yield "trades", "this feed cannot tell a trade from a cancel"
    if found["skipped"]:
        yield "skipped", _listed(found["skipped"])
    for symbol, facts in list(found["symbols"].items())[:_MOST_SHOWN]:
        yield from (("", ""), ("symbol", symbol or "(none)"))
        yield from _symbol_rows(facts)
    for name in ("inputs", "symbols"):
        if len(found[name]) > _MOST_SHOWN:
            yield "", f"and {len(found[name]) - _MOST_SHOWN:,} more {name}; --json lists all"


def _symbol_rows(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "messages", f"{facts['messages']:,}"
    yield from (
        (name, _listed(facts[name])) for name in ("kinds", "actions", "types", "states") if facts[name]
    )
    if facts["snapshot_messages"]:
        yield "in snapshots", f"{facts['snapshot_messages']:,}"
    yield from ((name, facts[name]) for name in ("first", "last"))
    yield (
        "span",
        f"{_length(facts['span_seconds'])}; the longest gap is {_length(facts['longest_gap_seconds'])}",
    )
    yield "clock", f"ticks in {facts['clock']}" if facts["clock"] else "all messages have one time"
    yield (
        "ties",
        f"{facts['ties']:,} ({facts['ties'] / facts['messages']:.1%}) at the time of the message before",
    )
    if facts["out_of_order"]:
        yield "out of order", f"{facts['out_of_order']:,}, the first at {facts['first_out_of_order']}"
        yield "", f"--allow-late {facts['most_late']} puts them in order"
    else:
        yield "out of order", "none"
