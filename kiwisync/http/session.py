"""A session holds what an account's streams share: the connections, the credentials and the quota."""

import contextlib
import functools
import socket
import ssl
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit

import httpx

from kiwisync.clock import ApiClock, Clock
from kiwisync.errors import UsageError
from kiwisync.http.auth import Auth
from kiwisync.http.pacer import Pacer
from kiwisync.http.proxy import Proxy, SocksHandshake, proxy_for, unusable
from kiwisync.http.reply import Reply, read_reply
from kiwisync.http.window import Limit
from kiwisync.version import __version__

TIMEOUT = httpx.Timeout(30, connect=10)
BODY_SECONDS = 60
MAX_IN_FLIGHT = 12
# The number of threads already limits the connections. A limit here would delay requests that the pacer has let go.
_POOL = httpx.Limits(max_connections=None, max_keepalive_connections=None)
HEADERS = {
    "User-Agent": f"kiwisync/{__version__}",
    "Accept": "application/json",
    "Accept-Encoding": "gzip",
    "Cache-Control": "no-cache",
}


_tls_lock = threading.Lock()


@functools.cache
def _tls() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def open_transport(base_url: str, proxy: Proxy | None) -> httpx.HTTPTransport:
    """Return a bare transport. Unlike httpx's Client it follows no redirects, keeps no cookies, and costs less."""
    if urlsplit(base_url).scheme != "https":
        return httpx.HTTPTransport(verify=False, limits=_POOL)
    try:
        with _tls_lock:
            verify = _tls()
    except OSError:
        raise UsageError("SSL_CERT_FILE or SSL_CERT_DIR names no readable certificates. Correct or unset it.") from None
    if proxy is None:
        return httpx.HTTPTransport(verify, limits=_POOL)
    try:
        return httpx.HTTPTransport(verify, limits=_POOL, proxy=proxy.address)
    except (ImportError, ValueError):
        raise unusable(proxy.variable) from None


class Session:
    def __init__(
        self,
        account: str,
        base_url: str,
        auth: Auth,
        *,
        limits: Sequence[Limit],
        max_attempts: int,
        clock: Clock,
        wait_in_body: Callable[[Reply], float | None] | None = None,
    ) -> None:
        self.account, self.auth, self.clock = account, auth, clock
        self.max_attempts, self.wait_in_body = max_attempts, wait_in_body
        self.pacer = Pacer(account, limits, clock)
        per_minute = min(limit.requests * 60 / limit.seconds for limit in limits)
        self.width = int(min(max(per_minute / 10, 4), MAX_IN_FLIGHT))
        """A stream keeps this many requests in flight, which is a tenth of a minute's quota within fixed bounds."""
        self.round_seconds = 60 / per_minute * 4 * self.width
        """In this many seconds, the quota lets every waiting thread send one request."""
        self.proxy = proxy_for(base_url)
        self.server_time: datetime | None = None
        self.api_clock = ApiClock(clock)
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._base_url = base_url.rstrip("/")
        self._transport = open_transport(self._base_url, self.proxy)

    def send(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        **parts: Any,
    ) -> Reply:
        trace = functools.partial(self._trace, SocksHandshake(TIMEOUT.connect))
        extensions = {"trace": trace, "timeout": TIMEOUT.as_dict()}
        headers = {**HEADERS, **(headers or {})}
        request = httpx.Request(method, self._base_url + path, headers=headers, extensions=extensions, **parts)
        with contextlib.closing(self._transport.handle_request(request)) as response:
            reply = read_reply(response, BODY_SECONDS)
        if date := reply.date:
            self.server_time = date
            self.api_clock.hear(date)
        return reply

    def redact(self, text: str) -> str:
        for secret in self.auth.secrets() + (self.proxy.secrets() if self.proxy else []):
            # Masking a shorter secret would garble ordinary words in the message.
            if len(secret) >= 4:
                text = text.replace(secret, "***")
        return text

    def abort(self) -> None:
        """Wake the threads that wait for a stalled reply. Closing a socket would not."""
        with self._lock:
            for sock in self._sockets:
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._transport.close()

    def _trace(self, handshake: SocksHandshake, event: str, info: dict[str, Any]) -> None:
        handshake.trace(event, info)
        if event.endswith(("connect_tcp.complete", "start_tls.complete")):
            with self._lock:
                self._sockets.add(info["return_value"].get_extra_info("socket"))
