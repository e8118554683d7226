"""The guides quote what kiwisync really prints when something goes wrong."""

import re
import socket

import httpx
import pytest

from kiwisync.simulator.kiwify import Kiwify
from tests.support.guide import DOCS, LANGUAGES, blocks
from tests.support.postgres import free_port


def quoted_in(page):
    """Returns the messages that begin the rows of the page's tables."""
    return [it[1] for it in re.findall(r"^\| (`+)(.+?)\1 \|", (DOCS / page).read_text(encoding="utf-8"), re.MULTILINE)]


def test_both_guides_explain_the_same_messages():
    assert quoted_in("guia.md") == quoted_in("guide.md") != []


def test_the_portuguese_guide_sets_up_a_server_as_the_manual_does():
    (commands,) = (block for block in blocks("guia.md", "sh") if "caddy" in block)
    assert commands.replace("SEU-DOMINIO", "YOUR-DOMAIN") in blocks("scheduling.md", "sh")


@pytest.mark.slow
def test_each_quoted_message_is_printed(lite):
    kiwify = lite.add(Kiwify, 1, sales_since=f"{lite.clock.now():%Y-%m-%d}")
    key = {f"KIWIFY_{name.upper()}": value for name, value in kiwify.options.items()}

    def output_of(*arguments, variables):
        return lite.spawn(*arguments, variables=variables).communicate(timeout=60)[0]

    printed = output_of("sync", variables={})
    printed += output_of("sync", variables=key | {"KIWIFY_CLIENT_SECRET": "wrong"})
    printed += output_of("sync", "--database-url", "sqlite:///other.db", variables=key | {"KIWIFY_ACCOUNT_ID": "other"})
    kiwify.scope = "products"
    printed += output_of("sync", variables=key)
    printed += output_of("sync", variables=key | {"KIWIFY_ACCOUNT_ID": "other"})
    with socket.create_server(("127.0.0.1", 0)) as taken:
        printed += output_of("run", "--port", taken.getsockname()[1], variables=key)

    port = free_port()
    process = lite.spawn("run", "--port", port, variables=key | {"KIWIFY_NORMALIZED_TOKEN": "token"})
    printed += next(line for line in process.stdout if "The report" in line)
    for route in ("kiwify", "kiwify/normalized", "other"):
        httpx.post(f"http://127.0.0.1:{port}/webhooks/{route}?token=wrong", json={}, trust_env=False, timeout=60)
    process.terminate()
    printed += process.stdout.read()

    assert [message for page in LANGUAGES for message in quoted_in(page) if message not in printed] == []
