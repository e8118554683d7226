"""The live report's presets, its choice of product, and its messages."""

import asyncio
import html
import re
from datetime import UTC, datetime

import httpx
import pytest
from starlette.applications import Starlette

from kiwisync.clock import Clock
from kiwisync.service import live_report
from kiwisync.simulator.kiwify import Kiwify
from tests.report.test_figures import MORNING, sold
from tests.report.test_top import tile

LOGIN = ("x", "senha")


@pytest.fixture
def get(lite, monkeypatch):
    lite.add(Kiwify, 0)
    lite.general["report_password"] = "senha"
    book = {"product": {"id": "B", "name": "<Livro>"}, "net_amount": 2000}
    lite.load(sold("a", made="03-14"), sold("b", made="03-15", **book))
    monkeypatch.setattr(Clock, "now", lambda self: MORNING)
    monkeypatch.setattr(live_report, "_FRESH_SECONDS", 0)
    report = live_report.LiveReport(lite.settings, ["kiwify"])
    transport = httpx.ASGITransport(Starlette(routes=report.routes()))
    client = httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1", follow_redirects=True)
    with asyncio.Runner() as runner:
        yield lambda path, auth=LOGIN: runner.run(client.get(path, auth=auth))
        runner.run(client.aclose())
    report.close()


def test_the_root_leads_to_the_report_and_a_preset_moves_at_midnight(get, monkeypatch):
    assert "R$110.00" in tile(get("/?period=7d").text, "net")
    monkeypatch.setattr(Clock, "now", lambda self: datetime(2025, 3, 21, 3, 1, tzinfo=UTC))
    assert "R$20.00" in tile(get("/?period=7d").text, "net")


def test_a_preset_is_marked_and_keeps_the_other_choices(get):
    page = get("/report?period=7d&product=B&account=kiwify").text
    current = [html.unescape(it) for it in re.findall(r'href="([^"]+)" aria-current', page)]
    assert current == ["?period=7d&product=B&account=kiwify&language=en"]
    assert "selected>&lt;Livro&gt;<" in page
    assert "R$20.00" in tile(page, "net")


def test_a_day_takes_the_place_of_a_preset(get):
    assert "R$20.00" in tile(get("/report?period=30d&since=2025-03-15").text, "net")


def test_every_refusal_is_in_the_language_that_was_asked_for(get):
    wrong = ("period=x", "since=x", "since=2025-03-02&until=2025-03-01", "account=x", "product=x")
    for query, auth, status in (*((it, LOGIN, 400) for it in wrong), ("", None, 401)):
        english, portuguese = (get(f"/report?{query}&language={it}", auth=auth) for it in ("en", "pt-BR"))
        assert portuguese.status_code == status
        assert portuguese.text != english.text, query
