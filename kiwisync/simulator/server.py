"""This is the simulator's HTTP server. It listens on one loopback port, and serves each account under its own path."""

import contextlib
import random
import socket
import struct
import sys
import threading
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

import msgspec

from kiwisync.clock import Clock
from kiwisync.simulator.upstream import Request, Response, Upstream

Kind = TypeVar("Kind", bound=Upstream)


class Simulator(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, clock: Clock | None = None) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.clock = clock or Clock()
        self.upstreams: list[Upstream] = []
        self.stall_seconds = 120.0
        self.closing = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.closing.set()
        self.shutdown()
        self.server_close()

    def add(self, kind: type[Kind], seed: int = 1) -> Kind:
        upstream = kind(f"http://127.0.0.1:{self.server_port}/{len(self.upstreams)}/v1", self.clock, seed)
        self.upstreams.append(upstream)
        return upstream

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # tests kill clients, so a broken connection is expected
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Simulator

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        number, _, path = url.path.lstrip("/").partition("/v1")
        if not number.isdigit() or int(number) >= len(self.server.upstreams):
            self._send(Response(404, b"<html>Not found</html>", {"Content-Type": "text/html"}))
            return
        upstream = self.server.upstreams[int(number)]
        headers = {name.lower(): value for name, value in self.headers.items()}
        query = dict(parse_qsl(url.query) + parse_qsl(form))
        with upstream.lock:  # encoded under the lock, so that a change cannot tear a reply
            response = upstream.respond(Request(self.command, unquote(path), query, headers))
            body = response.body if isinstance(response.body, bytes) else msgspec.json.encode(response.body)
        if upstream.latency[1]:
            self.server.closing.wait(random.uniform(*upstream.latency))
        self._send(Response(response.status, body, response.headers, response.damage))

    do_POST = do_GET

    def _send(self, response: Response) -> None:
        body, damage = response.body, response.damage
        self.close_connection = self.close_connection or damage is not None
        if damage == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
            return
        if damage == "stall":
            self.server.closing.wait(self.server.stall_seconds)
            return
        self.send_response_only(response.status)
        date = format_datetime(self.server.clock.now(), usegmt=True)
        standard = {"Content-Type": "application/json", "Content-Length": str(len(body)), "Date": date}
        for name, value in (standard | response.headers).items():
            self.send_header(name, value)
        self.end_headers()
        if damage == "trickle":
            with contextlib.suppress(OSError):
                for index in range(min(int(self.server.stall_seconds / 0.05), len(body) - 1)):
                    self.wfile.write(body[index : index + 1])
                    if self.server.closing.wait(0.05):
                        break
        else:
            self.wfile.write(body[: len(body) // 2] if damage == "truncate" else body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
