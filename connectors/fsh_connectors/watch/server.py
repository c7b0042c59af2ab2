"""Bokeh's server around the page, with a source on a thread beside it."""

import asyncio
import logging
import threading
from collections.abc import Callable, Sequence

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from fsh_connectors.watch.board import Board, Status
from fsh_connectors.watch.page import Page
from fsh_stream.errors import InputError

_log = logging.getLogger("fsh_connectors")


class WatchServer:
    """Listens from its making. Port 0 takes a free one."""

    def __init__(self, board: Board, zone: str, host: str, port: int, origins: Sequence[str] = ()) -> None:
        try:
            self._sockets = bind_sockets(port, host)
        except OSError as error:
            cause = f"cannot listen on {host}, port {port}: {error.strerror}"
            raise InputError(f"{cause}; choose another --port or --host") from None
        port = self._sockets[0].getsockname()[1]
        shown = "localhost" if host in ("0.0.0.0", "::", "::1") else host
        self.url = f"http://{shown}:{port}/"
        # A page of any other origin is refused the websocket, over which all data go.
        self._origins = [f"{name}:{port}" for name in (shown, "localhost", "127.0.0.1")] + list(origins)
        self._board, self._zone = board, zone
        self.failure: Exception | None = None  # of the source

    def run(self, source: Callable[[], None], stop: threading.Event) -> None:
        """Serve until `stop` is set or the program is interrupted. The page outlasts its source."""
        # A daemon, since a read of standard input cannot be interrupted.
        thread = threading.Thread(target=self._follow, args=(source,), name="watch", daemon=True)
        thread.start()
        try:
            asyncio.run(self._serve(stop))
        finally:
            stop.set()
            thread.join(2)

    def _follow(self, source: Callable[[], None]) -> None:
        try:
            source()
        except Exception as error:
            self.failure, self._board.status = error, Status(f"stopped: {error}", is_fault=True)
            _log.warning(f"The input stopped: {error}")

    async def _serve(self, stop: threading.Event) -> None:
        page = Application(FunctionHandler(lambda document: Page(document, self._board, self._zone).start()))
        application = BokehTornado({"/": page}, extra_websocket_origins=self._origins, ico_path="none")
        http = HTTPServer(application)
        http.add_sockets(self._sockets)
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
        try:
            while not stop.is_set():
                await asyncio.sleep(0.2)
        finally:
            server.stop()
