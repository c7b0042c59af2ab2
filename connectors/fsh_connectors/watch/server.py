"""Bokeh's server around the page, on a thread of its own."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from typing import Self

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from fsh_connectors.watch.board import Board
from fsh_connectors.watch.page import Page
from fsh_stream.errors import InputError

# It would warn of each update that meets a closed browser. A refused origin is an error, and still shows.
logging.getLogger("bokeh.server.views.ws").setLevel(logging.ERROR)


class WatchServer:
    """Takes its port when made, and serves within a `with` block. Port 0 takes a free one."""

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
        self._stop = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="watch", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *raised: object) -> None:
        self._stop.set()
        self._thread.join(2)

    async def _serve(self) -> None:
        page = Application(FunctionHandler(lambda document: Page(document, self._board, self._zone).start()))
        application = BokehTornado({"/": page}, extra_websocket_origins=self._origins, ico_path="none")
        http = HTTPServer(application)
        http.add_sockets(self._sockets)
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
        try:
            while not self._stop.is_set():
                await asyncio.sleep(0.2)
        finally:
            server.stop()
