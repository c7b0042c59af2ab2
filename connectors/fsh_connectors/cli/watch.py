"""`fsh-stream watch`"""

import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fsh_connectors.cli import kafka_flags as common
from fsh_connectors.cli.app import BAD_INPUT
from fsh_connectors.cli.flags import PROCESSOR
from fsh_connectors.cli.kafka_flags import Text, flag
from fsh_connectors.cli.options import Shared, shared_options
from fsh_connectors.cli.replay import read_start
from fsh_connectors.cli.terminal import say, tell, warn
from fsh_connectors.extras import require
from fsh_stream.errors import InputError

if TYPE_CHECKING:
    from fsh_connectors.feeds import Chunk, FeedOptions
    from fsh_connectors.watch.board import Board

Source = tuple["Board", Callable[[], None]]
_FASTEST = 1e9


@shared_options("feed", "order", "start", "display", *PROCESSOR)
def watch(
    shared: Shared,
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[INPUT...]",
            help="Files, archives or folders, or - for standard input.  [default: the demo's market]",
            show_default=False,
        ),
    ] = None,
    speed: Annotated[
        float | None,
        flag("X", "Play at X times the messages' own pace.  [default: 1; for -, as they come]", "Page"),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65_535, metavar="P", help="0 takes a free one.", rich_help_panel="Page")
    ] = 5006,
    host: Annotated[str, flag("ADDRESS", "Where to listen.  [default: 127.0.0.1]", "Page")] = "127.0.0.1",
    allow_origin: Annotated[
        list[str] | None,
        flag("HOST[:PORT]", "Another name that browsers reach the page by. May be repeated.", "Page"),
    ] = None,
    bootstrap: Annotated[Text, flag("HOST:PORT,...", "The brokers to ask first.")] = None,
    topic: Annotated[Text, flag("NAME", "Follow this topic of the service's forecasts.")] = None,
    broker_timeout: Annotated[
        Text, flag("DURATION", "A longer wait is a lost broker.  [default: 5s]")
    ] = None,
    security_protocol: common.SecurityProtocol = None,
    sasl_mechanism: common.SaslMechanism = None,
    sasl_username: common.SaslUsername = None,
    sasl_oauth_token_url: common.SaslOauthTokenUrl = None,
    sasl_oauth_token_file: common.SaslOauthTokenFile = None,
    sasl_oauth_scope: common.SaslOauthScope = None,
    sasl_oauth_extensions: common.SaslOauthExtensions = None,
    ssl_cafile: common.SslCafile = None,
    ssl_certfile: common.SslCertfile = None,
    ssl_keyfile: common.SslKeyfile = None,
) -> None:
    """Show the forecasts on a live page: of the demo's market, a file, or the service's topic."""
    flags = dict(locals())
    require("bokeh", "watch", "watch")
    if speed is not None and not 0 < speed <= _FASTEST:
        raise InputError(f"--speed must be above 0 and at most {_FASTEST:g}, not {speed:g}")
    if not host:
        raise InputError("--host is empty; 0.0.0.0 listens everywhere")
    for origin in allow_origin or ():
        name, colon, its_port = origin.partition(":")
        if not name or "/" in origin or (colon and not its_port.isdecimal()):
            raise InputError(f"--allow-origin: write HOST or HOST:PORT, not {origin}")
    zone = shared.display_timezone
    if not (bootstrap or topic):
        board, source = _messages(inputs or [], shared, speed)
    elif inputs or speed:
        raise InputError("a topic is followed as it comes: give it no INPUT and no --speed")
    else:
        board, source = _topic(flags, shared)

    from fsh_connectors.watch.server import WatchServer

    with WatchServer(board, zone, host, port, allow_origin or ()) as server:
        say(f"Watching {board.source} at {server.url} until Ctrl-C.")
        sys.stdout.flush()
        _follow(source, board)


def _follow(source: Callable[[], None], board: "Board") -> None:
    """Until Ctrl-C. The page outlasts its source, to show the last forecasts and any error."""
    from fsh_connectors.watch.board import Status

    failed = False
    with suppress(KeyboardInterrupt):
        try:
            source()
        except (InputError, OSError) as error:
            failed, board.status = True, Status(f"stopped: {error}", is_fault=True)
            tell(f"error: {error}")
        while True:
            time.sleep(1)
    if failed:
        raise typer.Exit(BAD_INPUT)


def _topic(flags: dict[str, Any], shared: Shared) -> Source:
    from fsh_connectors.kafka.clients import Clients
    from fsh_connectors.kafka.settings import PublishSettings
    from fsh_connectors.watch.board import Board
    from fsh_connectors.watch.topic import TopicReader

    # In a config file that all commands share, `topic` holds the messages and `output_topic` the forecasts.
    table = {key.replace("-", "_"): value for key, value in shared.table("kafka").items() if key != "topic"}
    defaults = {"broker_timeout": "5s"} | (
        {"topic": table["output_topic"]} if "output_topic" in table else {}
    )
    settings = PublishSettings.gather(flags, defaults | table)
    board = Board(shared.config(), f"the topic {settings.topic}")
    return board, TopicReader(Clients(settings), settings.topic, board).run


def _messages(inputs: list[str], shared: Shared, speed: float | None) -> Source:
    start = read_start(shared)
    defaults = start.options() if start else {}
    config = shared.config(**defaults)
    options = shared.feed_options(time_unit=defaults.get("time_unit"), live=True)

    from fsh_connectors.replay.router import SymbolRouter
    from fsh_connectors.watch import messages, playback
    from fsh_connectors.watch.board import Board

    names = ["standard input" if name == "-" else Path(name).name or name for name in inputs]
    board = Board(
        config, f"{len(names):,} inputs" if len(names) > 1 else "".join(names) or "the demo's market"
    )
    status = "live" if speed is None and inputs in ([], ["-"]) else f"playing at speed {speed or 1:,.10g}"
    chunks: Iterable[Chunk]
    if not inputs:
        chunks = playback.paced(playback.demo_market(config.seed), speed or 1, playback.DEMO_HEAD_START)
    else:
        chunks = _read(inputs, options, board)
        if inputs != ["-"] or sys.stdin is None or sys.stdin.isatty():
            # All is read now, so that a bad file is refused before the page opens.
            chunks = playback.paced(list(playback.by_symbol(chunks)), speed or 1)
        elif speed:
            chunks = playback.paced(playback.by_symbol(chunks), speed)
    router = SymbolRouter(
        config, shared.allow_late_ns, options.skip_bad_rows, messages.WatchedProcessor, start
    )
    return board, partial(messages.follow_messages, chunks, router, board, status)


def _read(inputs: list[str], options: "FeedOptions", board: "Board") -> Iterable["Chunk"]:
    """The feed's chunks. Its warnings and the rows that it leaves out are shown as they are found."""
    from fsh_connectors.feeds import open_feed

    feed = open_feed(inputs, options)
    feed.on_warning(warn)
    for chunk in chain(feed, [None]):
        with board.lock:
            board.left_out.update(feed.skipped)
        feed.skipped.clear()
        if chunk is not None and len(chunk.messages):
            yield chunk
