"""Tell a monitor that all is well. Its URL is a secret, so no message names it."""

import logging
from base64 import b64encode
from contextlib import closing

import httpx

from kiwisync.errors import UsageError
from kiwisync.http.proxy import proxy_for
from kiwisync.http.session import HEADERS, open_transport

log = logging.getLogger(__name__)

_TIMEOUT = httpx.Timeout(5)
_IGNORED = {b"OK (not found)": "the check does not exist", b"OK (rate limited)": "it is called too often"}
"""Healthchecks.io sends these bodies with status 200 when it has ignored a ping."""


def ping(url: str) -> None:
    """Call the monitor's URL. A failure is logged and never raised."""
    try:
        request = httpx.Request("GET", url, headers=HEADERS, extensions={"timeout": _TIMEOUT.as_dict()})
        if request.url.userinfo:
            credentials = f"{request.url.username}:{request.url.password}".encode()
            request.headers["Authorization"] = f"Basic {b64encode(credentials).decode()}"
        request.headers["Accept-Encoding"] = "identity"
        with open_transport(url, proxy_for(url)) as transport, closing(transport.handle_request(request)) as reply:
            start = next(reply.iter_bytes(64), b"").strip()
            failure = _IGNORED.get(start) if reply.is_success else f"HTTP {reply.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL, UsageError, UnicodeError) as error:
        failure = type(error).__name__
    if failure:
        log.warning(f"Could not call KIWISYNC_PING_URL ({failure}). Check the monitor.", extra={"action": "ping"})
