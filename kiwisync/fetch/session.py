"""What an account's streams share: connections, credentials and the quota."""

import contextlib
import functools
import socket
import ssl
import threading
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, Protocol

import httpx

from kiwisync import __version__
from kiwisync.clock import Clock
from kiwisync.errors import CredentialsError, UsageError
from kiwisync.fetch.pacer import Pacer
from kiwisync.fetch.reply import Reply, read_reply
from kiwisync.jsontext import Outline

if TYPE_CHECKING:
    from kiwisync.fetch.client import Client

TIMEOUT = httpx.Timeout(30, connect=10)
BODY_SECONDS = 60


class Auth(Protocol):
    def prepare(self, client: "Client") -> None:
        """Obtain whatever `headers` needs."""

    def headers(self) -> Mapping[str, str] | None:
        """None when the credential lapsed after `prepare`."""

    def must_resend(self, sent: Mapping[str, str], reply: Reply) -> bool:
        """True when a renewed credential may help. Raises CredentialsError when none can."""

    def secrets(self) -> list[str]: ...


@dataclass(frozen=True, repr=False)
class KeyAuth:
    """A key that never expires."""

    fixed: Mapping[str, str]
    key: str
    settings: str
    """The settings to check when the platform turns the key down."""

    def prepare(self, client: "Client") -> None:
        pass

    def headers(self) -> Mapping[str, str]:
        return self.fixed

    def must_resend(self, sent: Mapping[str, str], reply: Reply) -> bool:
        if reply.status == 401:
            raise CredentialsError(f"The key was refused ({reply.describe()}). Check {self.settings}.")
        return False

    def secrets(self) -> list[str]:
        return [self.key]


_tls_lock = threading.Lock()


@functools.cache
def _tls() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def _http_client(base_url: str, width: int) -> httpx.Client:
    secure = base_url.startswith("https:")
    try:
        with _tls_lock:
            verify = _tls() if secure else False
    except OSError:
        raise UsageError("SSL_CERT_FILE or SSL_CERT_DIR names no readable certificates. Correct or unset it.") from None
    try:
        return httpx.Client(
            base_url=base_url,
            verify=verify,
            trust_env=secure,  # plain HTTP is only for loopback, which must not be sent through a proxy either
            timeout=TIMEOUT,
            follow_redirects=False,
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=2 * width),
            headers={
                "User-Agent": f"kiwisync/{__version__}",
                "Accept": "application/json",
                "Accept-Encoding": "gzip",
                "Cache-Control": "no-cache",
            },
        )
    except (ImportError, ValueError, httpx.InvalidURL):  # their text may quote a proxy's password
        raise UsageError(
            "HTTPS_PROXY, HTTP_PROXY, ALL_PROXY or NO_PROXY cannot be used. Name an http:// proxy, list hosts in "
            "NO_PROXY, and for socks5:// install httpx[socks]."
        ) from None


class Session:
    def __init__(
        self,
        account: str,
        base_url: str,
        auth: Auth,
        *,
        per_minute: float,
        max_attempts: int,
        clock: Clock,
        wait_in_body: Callable[[Reply], float | None] | None = None,
    ) -> None:
        self.account, self.auth, self.clock = account, auth, clock
        self.max_attempts, self.wait_in_body = max_attempts, wait_in_body
        self.pacer = Pacer(per_minute, clock)
        self.width = int(min(max(per_minute / 60 * 4, 4), 12))
        """Requests to keep in flight, so that replies of a few seconds still fill the quota."""
        self.round_seconds = 60 / per_minute * 4 * self.width
        """Time enough for every waiting thread to have its turn."""
        self.server_time: datetime | None = None
        self._in_flight: set[int] = set()
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._http = _http_client(base_url, self.width)

    @property
    def in_flight(self) -> int:
        return len(self._in_flight)

    def send(self, method: str, path: str, outline: Outline | None = None, **parts: Any) -> Reply:
        self._in_flight.add(threading.get_ident())
        try:
            with self._http.stream(method, path, extensions={"trace": self._trace}, **parts) as response:
                reply = read_reply(response, BODY_SECONDS, outline)
            # A response and its stream refer to each other, and would pile up until the collector runs.
            response.stream = httpx.ByteStream(b"")
        finally:
            self._in_flight.discard(threading.get_ident())
        self.server_time = reply.date or self.server_time
        return reply

    def redact(self, text: str) -> str:
        for secret in self.auth.secrets():
            if len(secret) >= 4:  # a shorter one would only shred the message
                text = text.replace(secret, "***")
        return text

    def abort(self) -> None:
        """Wake the threads that wait for a stalled reply. Closing a socket would not."""
        with self._lock:
            for sock in self._sockets:
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._http.close()

    def _trace(self, event: str, info: dict[str, Any]) -> None:
        if event.endswith(("connect_tcp.complete", "start_tls.complete")):
            with self._lock:
                self._sockets.add(info["return_value"].get_extra_info("socket"))
