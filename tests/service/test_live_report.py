"""`GET /report`."""

import asyncio
import re

import httpx
import pytest
from starlette.applications import Starlette
from starlette.routing import Route

from kiwisync.service import live_report
from kiwisync.service.live_report import LiveReport
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import wait_until

pytestmark = pytest.mark.databases("either")

PASSWORD = "senha-do-relatório"


@pytest.fixture
def ask(site, kiwify):
    site.add(Kiwify, name="outra", sales_since="2026-01-01")
    site.general["report_password"] = PASSWORD
    kiwify.add_sales(5, days=3)
    site.sync()
    report = LiveReport(site.settings, ["kiwify", "outra"])

    async def all_at_once(requests):
        transport = httpx.ASGITransport(Starlette(routes=[Route("/report", report.answer)]))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
            return await asyncio.gather(*(client.get("/report", **it) for it in requests))

    with asyncio.Runner() as runner:
        yield lambda *requests: runner.run(all_at_once(requests))
    report.close()


def test_it_takes_any_user_with_the_password_and_a_form_for_period_account_and_language(ask):
    chosen = {"since": "2026-02-01", "until": "2026-02-28", "account": "outra", "language": "pt-BR"}
    forms = ({}, chosen, {"since": "<b>ontem"}, {"account": "nenhuma"}, {"language": "xx"})
    anonymous, usual, narrowed, *wrong = replies = ask({}, *({"auth": ("x", PASSWORD), "params": it} for it in forms))
    assert [reply.status_code for reply in replies] == [401, 200, 200, 400, 400, 400]
    assert anonymous.headers["www-authenticate"].startswith("Basic")
    for reply in replies:
        assert (reply.headers["cache-control"], reply.headers["content-security-policy"][:18]) == (
            "no-store",
            "default-src 'none'",
        )
    assert {reply.headers["content-type"] for reply in wrong} == {"text/plain; charset=utf-8"}
    assert ("kiwify · sales" in usual.text, "R$" in usual.text, "<script" in usual.text) == (True, True, False)
    assert ("outra · vendas" in narrowed.text, "kiwify · vendas" in narrowed.text) == (True, False)
    assert re.findall(r'value="(\d+-\d+-\d+)"|selected>(\w+)', narrowed.text) == [
        *(("", "outra"), ("2026-02-01", ""), ("2026-02-28", ""), ("", "Português"))
    ]


def test_it_reloads_at_its_own_address_so_that_a_link_to_a_section_does_not_stop_it(ask):
    usual, chosen = ask(*({"auth": ("x", PASSWORD), "params": it} for it in ({}, {"period": "7d"})))
    assert usual.headers["refresh"] == "60; url=report"
    assert chosen.headers["refresh"] == "60; url=report?period=7d"


def test_guesses_take_turns_and_a_flood_of_them_is_turned_away(ask, monkeypatch):
    monkeypatch.setattr(live_report, "_AFTER_A_GUESS_SECONDS", 0.05)
    owner = {"auth": ("x", PASSWORD)}
    owner["headers"] = {"Cookie": ask(owner)[0].headers["set-cookie"].partition(";")[0]}
    statuses = [reply.status_code for reply in ask(*({"auth": ("x", f"guess {n}")} for n in range(40)), owner)]
    assert (statuses.count(401), statuses.count(429), statuses[-1]) == (11, 29, 200)
    odd = ({"headers": {"Authorization": it}} for it in ("Basic !", "Basic /w==", f"Bearer {PASSWORD}".encode()))
    assert [reply.status_code for reply in ask(*odd, {"auth": ("", PASSWORD)})] == [401, 401, 401, 200]


def test_heavy_use_is_bounded(ask):
    requests = ({"auth": ("x", PASSWORD), "params": {"since": f"2026-01-{day:02}"}} for day in range(1, 31))
    statuses = [reply.status_code for reply in ask(*requests)]
    assert (set(statuses), statuses.count(200) < 20) == ({200, 503}, True)


@pytest.mark.slow
def test_the_live_demo_prints_an_address_at_which_sales_come_in(lite):
    process = lite.spawn("demo", "--live", "--port", 0, "--quiet", "--json")
    started = next(line for line in process.stdout if line.startswith("{"))
    address = re.search(r"http://127\.0\.0\.1:\d+/report", started)[0]
    with httpx.Client(auth=("x", "demo"), trust_env=False, timeout=30) as client:
        page = client.get(address).text
    assert ("Money to come" in page, "may be incomplete" in page) == (True, False)
    lite.url = f"sqlite:///{lite.folder}/kiwisync-demo.db"
    wait_until(lambda: lite.count("sync_deliveries", "is_live AND state = 'booked'"))
    process.terminate()
    assert process.wait(30) == 0
