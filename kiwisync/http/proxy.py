"""Find the proxy that the environment names, and interpret its failures."""

import os
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx

from kiwisync.errors import UsageError

# httpcore marks a refused login only by the start of its message. The first is HTTP's, and the others are SOCKS's.
_LOGIN_REFUSALS = ("407", "Invalid username/password", "Requested ")


@dataclass(frozen=True)
class Proxy:
    variable: str
    address: httpx.Proxy = field(repr=False)

    def secrets(self) -> list[str]:
        return [self.address.auth[1]] if self.address.auth else []


def proxy_for(base_url: str) -> Proxy | None:
    parts = urlsplit(base_url)
    if parts.scheme != "https" or proxy_bypass(parts.netloc):  # plain HTTP is only for loopback, and stays there
        return None
    proxies = getproxies()
    scheme = "https" if proxies.get("https") else "all"
    if not (url := proxies.get(scheme)):
        return None
    names = (name for name, value in os.environ.items() if name.lower() == f"{scheme}_proxy" and value == url)
    variable = next(names, "the system's settings")
    try:
        return Proxy(variable, httpx.Proxy(url if "://" in url else f"http://{url}"))
    # These errors are not passed on, because their text may quote the password.
    except (ValueError, httpx.InvalidURL):
        raise unusable(variable) from None


def unusable(variable: str) -> UsageError:
    return UsageError(
        f"The proxy in {variable} cannot be used. Name an http:// proxy, or for socks5:// install httpx[socks]."
    )


def refuses_login(error: httpx.RequestError) -> bool:
    return isinstance(error, httpx.ProxyError) and str(error).startswith(_LOGIN_REFUSALS)


class SocksHandshake:
    """This trace hook makes a failed SOCKS handshake an ordinary error that can be retried.

    httpcore's handshake has no time-out, so a stalled proxy would hang a run for ever. It also leaves its socket open
    when it fails, and lets socksio's own exceptions through.
    """

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds

    def trace(self, event: str, info: dict[str, Any]) -> None:
        if event.endswith("setup_socks5_connection.started"):
            self._stream, self._read = info["stream"], info["stream"].read
            self._stream.read = self._read_answer
        elif event.endswith("setup_socks5_connection.complete"):
            del self._stream.read
        elif event.endswith("setup_socks5_connection.failed"):
            self._stream.close()
            error = info["exception"]
            if isinstance(error, Exception) and not type(error).__module__.startswith(("httpcore", "httpx")):
                raise httpx.ProxyError("the answer is not SOCKS5") from None

    def _read_answer(self, max_bytes: int) -> bytes:
        # After the password, socksio would take a closed connection for a refusal.
        if not (answer := self._read(max_bytes, self._seconds)):
            raise httpx.ProxyError("the connection was closed during the SOCKS handshake")
        return bytes(answer)
