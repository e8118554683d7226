"""Each alarm is raised when something is wrong, and only then."""

import json
import threading
from base64 import b64encode
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from kiwisync.commands import monitor as monitoring
from kiwisync.engine.job import Runtime, open_job
from kiwisync.http.ping import ping
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.engine.test_collections import fill_store
from tests.support.live import booked, monitor
from tests.support.site import TOKEN, wait_until

pytestmark = pytest.mark.databases("either")


def shop(site):
    return site.add(Kiwify, 3, webhook_token=TOKEN, sales_since="2026-01-01")


def delivery(site, kiwify):
    return orders.webhook(kiwify.add_sale(site.clock.now() - timedelta(hours=1), status="paid"), kiwify.store_id)


def calls_the_monitor(site):
    with monitor() as (site.general["ping_url"], calls), open_job("sync", site.settings, Runtime(site.clock)) as job:
        monitoring.ping_unless_deliveries_stopped(job, ["kiwify"])
    return bool(calls)


def test_a_delivery_that_is_set_aside_stops_the_monitor_until_it_is_dismissed(site, cli):
    unreadable = delivery(site, shop(site))
    unreadable["Commissions"]["charge_amount"] = "?"
    site.load(unreadable)
    assert not calls_the_monitor(site)
    cli(site, "dismiss", site.one("SELECT id FROM sync_problems"))
    assert calls_the_monitor(site)


def test_a_delivery_that_stays_pending_stops_the_monitor(site):
    site.load(delivery(site, shop(site)))
    site.execute("UPDATE sync_deliveries SET state = 'pending'")
    assert calls_the_monitor(site)
    site.clock.advance(minutes=6)
    assert not calls_the_monitor(site)


def test_a_receiver_that_cannot_book_is_unhealthy_until_it_can(lite):
    kiwify = shop(lite)
    receiver = lite.serve(patch="from kiwisync.service import receiver; receiver._STUCK_SECONDS = 0")
    lite.execute("ALTER TABLE sync_payloads RENAME TO elsewhere")
    assert receiver.post(delivery(lite, kiwify)) == 200
    wait_until(lambda: receiver.health() == 503)
    lite.execute("ALTER TABLE elsewhere RENAME TO sync_payloads")
    wait_until(lambda: receiver.health() == 200)
    assert lite.count("sales") == 1


def test_sales_from_before_the_first_receiver_are_not_lost(site, cli):
    kiwify = shop(site)
    product = next(iter(kiwify.products.values()))
    sales = [kiwify.add_sale(site.clock.now() - timedelta(hours=it), product, status="paid") for it in (9, 5, 4)]
    site.sync()
    booked(site, site.serve(), orders.webhook(sales[0], kiwify.store_id))
    assert cli(site, "status", "--max-age", "1d").code == 0


def test_a_run_on_a_clock_that_is_ahead_is_not_fresh(site, cli):
    kiwify = shop(site)
    site.clock.advance(days=365)
    site.sync()
    assert cli(site, "status", "--max-age", "1d").code == 3
    assert site.column("SELECT DISTINCT fresh_at FROM bi_freshness") == [None]
    site.clock.advance(days=-365)
    kiwify.add_sale(site.clock.now() - timedelta(minutes=1), status="paid")
    site.sync()
    assert site.count("sales") == 1
    assert cli(site, "status", "--max-age", "1d").code == 0


@pytest.mark.parametrize(
    ("products", "expected"),
    [
        ("all", "all products; it lacks the triggers subscription_trial_started, subscription_trial_canceled, "),
        ("all_affiliations", "all affiliations; it has every trigger"),
        ("all_coproductions", "all co-productions; it has every trigger"),
    ],
)
def test_check_asks_for_the_triggers_that_a_webhook_can_have(lite, cli, products, expected):
    triggers = ["boleto_gerado", "pix_gerado", "carrinho_abandonado", "chargeback"]
    triggers += [f"compra_{it}" for it in ("recusada", "aprovada", "reembolsada")]
    triggers += [f"subscription_{it}" for it in ("canceled", "late", "renewed")]
    hook = {"id": "h", "url": "https://loja.example/webhooks/kiwify", "products": products, "triggers": triggers}
    fill_store(lite.add(Kiwify, 5)).store.webhooks = [hook]
    assert expected in json.dumps(cli(lite, "check", "--json").json()["findings"])


def ping_once(body, user=""):
    """Returns the request's headers."""
    headers = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            headers.update(self.headers)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        ping(f"http://{user}127.0.0.1:{server.server_port}/check")
    return headers


@pytest.mark.parametrize(("body", "is_failure"), [(b"OK", False), (b"OK (not found)", True)])
def test_a_monitor_that_does_not_know_the_check_is_reported(caplog, body, is_failure):
    ping_once(body)
    assert ("Could not call" in caplog.text) == is_failure


def test_the_monitor_gets_the_user_and_password_of_its_url():
    assert ping_once(b"OK", "ana:p%40ss@")["Authorization"] == f"Basic {b64encode(b'ana:p@ss').decode()}"
