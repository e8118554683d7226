"""Proxies that work, drop, stall or refuse the login."""

import os
import socketserver
import ssl
import threading
from contextlib import ExitStack, suppress

import httpx
import pytest
import trustme

from kiwisync.errors import PlatformError
from kiwisync.http import session
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from tests.support.postgres import free_port

ASKS_LOGIN, ACCEPTS_LOGIN, CONNECTED = b"\x05\x02", b"\x01\x00", b"\x05\x00\x00\x01" + bytes(6)


def drop(connection):
    connection.recv(4096)


def stall(connection):
    while connection.recv(4096):
        pass


@pytest.fixture
def proxy(lite, monkeypatch):
    """Starts one that gives its answers in turn, and then does as told. Returns the connections that it took."""

    def start(variable, scheme, answers, then=drop, kind=Kiwify):
        taken = []

        def handle(connection, *_):
            taken.append(connection)
            with suppress(OSError):
                for answer in answers:
                    connection.recv(4096)
                    connection.sendall(answer)
                then(connection)

        server = stack.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), handle))
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        stack.callback(server.shutdown)
        monkeypatch.setenv(variable, f"{scheme}://me:hunter2@127.0.0.1:{server.server_address[1]}")
        lite.add(kind, base_url=f"https://127.0.0.1:{free_port()}/v1")
        return taken

    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    lite.general["max_attempts"] = 3
    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("scheme", "answers", "then"),
    [
        ("socks5", [], drop),
        ("socks5", [ASKS_LOGIN], drop),
        ("socks5", [ASKS_LOGIN, ACCEPTS_LOGIN], drop),
        ("socks5", [], stall),
        ("socks5", [ASKS_LOGIN, ACCEPTS_LOGIN], stall),
        ("socks5", [b"HTTP/1.1 400 Bad Request\r\n\r\n"], drop),
        ("http", [], drop),
        ("http", [b"HTTP/1.1 502 No route for me:hunter2\r\n\r\n"], drop),
    ],
)
def test_a_failing_proxy_is_retried_and_then_named(lite, proxy, monkeypatch, scheme, answers, then):
    if then is stall:
        monkeypatch.setattr(session, "TIMEOUT", httpx.Timeout(30, connect=0.2))
    taken = proxy("ALL_PROXY", scheme, answers, then)
    with pytest.raises(PlatformError, match=r"failed 3 times.*proxy in ALL_PROXY\. Check the proxy") as raised:
        lite.sync(only="products")
    assert (len(taken), "hunter2" in str(raised.value)) == (3, False)


@pytest.mark.parametrize(
    ("scheme", "answers"),
    [
        ("http", [b"HTTP/1.1 407 Who is me:hunter2\r\n\r\n"]),
        ("socks5", [ASKS_LOGIN, b"\x01\x01"]),
        ("socks5", [b"\x05\xff"]),
    ],
)
def test_a_refused_login_is_not_retried(lite, proxy, cli, scheme, answers):
    taken = proxy("https_proxy", scheme, answers)
    result = cli(lite, "sync", "--verbose")
    said = result.out + result.err
    assert (result.code, len(taken), "hunter2" in said) == (1, 1, False)
    assert "proxy in https_proxy refused the login" in said
    assert "user and password" in said


def test_a_request_goes_through_a_socks_proxy_that_works(lite, proxy, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    trusting = ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())
    monkeypatch.setattr(session, "_tls", lambda: trusting)

    def serve(connection):
        with context.wrap_socket(connection, server_side=True) as secure:
            lite.simulator.finish_request(secure, ("127.0.0.1", 0))

    taken = proxy("ALL_PROXY", "socks5", [ASKS_LOGIN, ACCEPTS_LOGIN, CONNECTED], serve, Chargefy)
    lite.options["chargefy"]["base_url"] = lite.upstreams["chargefy"].base_url.replace("http:", "https:")
    assert (lite.sync().needs_attention, lite.count("products"), bool(taken)) == (False, 3, True)
