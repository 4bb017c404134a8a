"""Serve the page, the JSON and the metrics over HTTP. No request changes anything."""

import json
import socket
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any
from urllib.parse import urlsplit

from ...links.datagrams import Address, is_loopback, is_numeric
from .board import Board
from .metrics import CONTENT_TYPE, metrics

_MOST_CONNECTIONS = 32  # at once, each with a thread; a browser opens up to six
_PATIENCE = 5.0  # seconds that a silent visitor may hold a connection
_FILES = {
    "/": ("page.html", "text/html; charset=utf-8"),
    "/page.css": ("page.css", "text/css; charset=utf-8"),
    "/page.js": ("page.js", "text/javascript; charset=utf-8"),
}
_HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}


class StatusServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, address: Address, board: Board) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.board, self._room = board, threading.BoundedSemaphore(_MOST_CONNECTIONS)
        folder = resources.files(__package__)
        self.files = {path: ((folder / name).read_bytes(), kind) for path, (name, kind) in _FILES.items()}
        super().__init__(address, _Handler)
        self.is_private = is_loopback(self.socket.getsockname())

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:  # the visitor left
            pass
        finally:
            self._room.release()


class _Handler(BaseHTTPRequestHandler):
    server: StatusServer
    timeout = _PATIENCE

    def log_message(self, format: str, *args: Any) -> None:
        """Visitors must not be able to fill the journal."""

    def version_string(self) -> str:
        return "plantguard"

    def _answer(self, body: bytes, kind: str = "text/plain; charset=utf-8", status: int = HTTPStatus.OK) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def _is_for_us(self) -> bool:
        """A web site can point its own name at 127.0.0.1, and so read a loopback page through a visitor's browser."""
        try:
            host = urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname or ""
        except ValueError:
            return False
        return not self.server.is_private or host == "localhost" or is_numeric((host, 0))

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self._is_for_us():
            self._answer(b"Ask for this page as localhost or 127.0.0.1.\n", status=HTTPStatus.FORBIDDEN)
        elif path in self.server.files:
            self._answer(*self.server.files[path])
        elif path in ("/status.json", "/status"):
            self._answer(json.dumps(self.server.board.status(), allow_nan=False).encode(), "application/json")
        elif path == "/metrics":
            self._answer(metrics(self.server.board.status()).encode(errors="replace"), CONTENT_TYPE)
        else:
            self._answer(b"There are /, /status.json and /metrics.\n", status=HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        self._answer(b"The status is read-only.\n", status=HTTPStatus.METHOD_NOT_ALLOWED)

    do_HEAD = do_GET
    do_PUT = do_PATCH = do_DELETE = do_POST
