"""Certificates, and the variables that choose a proxy."""

import os
import ssl
from pathlib import Path

import pytest
import trustme

from kiwisync.errors import PlatformError
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from tests.support import postgres


@pytest.mark.parametrize(
    ("name", "value"),
    [("ALL_PROXY", "socks://me:hunter2@127.0.0.1:9"), ("SSL_CERT_FILE", "missing.pem")],
)
@pytest.mark.parametrize("command", ["sync", "check"])
def test_a_proxy_or_certificate_setting_that_cannot_be_used_is_named(lite, monkeypatch, name, value, command):
    lite.add(Kiwify, base_url=f"https://127.0.0.1:{postgres.free_port()}/v1")
    for other in [key for key in os.environ if key.lower().endswith("_proxy")]:
        monkeypatch.delenv(other)
    monkeypatch.setenv(name, value)
    process = lite.spawn(command)
    output = process.communicate(timeout=60)[0]
    assert (process.returncode, name in output, "Traceback" in output, "hunter2" in output) == (2, True, False, False)


@pytest.mark.parametrize(("no_proxy", "proxied"), [("fd00::/8,.example.com", True), ("127.0.0.1", False)])
def test_https_goes_through_the_proxy_unless_its_host_is_excepted(lite, monkeypatch, no_proxy, proxied):
    lite.add(Kiwify, base_url=f"https://127.0.0.1:{postgres.free_port()}/v1")
    lite.general["max_attempts"] = 1
    monkeypatch.setenv("https_proxy", f"127.0.0.1:{lite.simulator.server_port}")  # which answers CONNECT with 501
    monkeypatch.setenv("no_proxy", no_proxy)
    with pytest.raises(PlatformError, match="ProxyError: 501" if proxied else "ConnectError"):
        lite.sync(only="products")


def test_https_checks_the_certificate_against_the_named_bundle(lite, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    lite.simulator, lite.general["max_attempts"] = Simulator(), 1
    lite.simulator.socket = context.wrap_socket(lite.simulator.socket, server_side=True)
    monkeypatch.setenv("no_proxy", "*")
    with lite.simulator:
        kiwify = lite.add(Kiwify)
        lite.options["kiwify"]["base_url"] = kiwify.base_url.replace("http:", "https:")
        assert "CERTIFICATE_VERIFY_FAILED" in lite.spawn("sync").communicate(timeout=60)[0]
        monkeypatch.setenv("SSL_CERT_FILE", str(Path("ca.pem").resolve()))
        assert (lite.spawn("sync").wait(60), lite.count("products")) == (0, 3)
