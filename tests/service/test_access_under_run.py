"""Under `run`, access follows a purchase and a refund, with a webhook or without."""

from datetime import timedelta

import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.live import booked, running, still
from tests.support.site import TOKEN, wait_until

pytestmark = pytest.mark.databases("either")


def shop(site):
    return site.add(Kiwify, 1, webhook_token=TOKEN, sales_since=str(site.clock.now().date() - timedelta(days=7)))


def reasons(site, sale, condition):
    return site.column(
        f"SELECT reason FROM customer_access WHERE email = '{sale['customer']['email']}' AND {condition}"
    )


def test_a_webhook_gives_access_and_a_refunds_webhook_takes_it_away(site):
    kiwify = shop(site)
    receiver = site.serve(command="run")
    wait_until(lambda: site.count("sync_runs", "command = 'sync' AND outcome = 'ok'") >= 2)
    kiwify.intercept = lambda request: 503  # From here on, only a webhook can bring news.
    sale = kiwify.add_sale(status="paid")
    booked(site, receiver, orders.webhook(sale, kiwify.store_id))
    assert reasons(site, sale, "has_access") == ["purchase"]
    booked(site, receiver, orders.webhook(kiwify.set_status(sale["id"], "refunded"), kiwify.store_id))
    assert reasons(site, sale, "NOT has_access") == ["refunded"]


def test_without_webhooks_access_comes_within_15_seconds_and_goes_within_5_minutes(site):
    kiwify = shop(still(site))
    with running(site) as live:
        sale = kiwify.add_sale(status="paid")
        assert reasons(site, sale, "has_access") == []
        live.pass_time(15, step=5)
        assert reasons(site, sale, "has_access") == ["purchase"]
        kiwify.set_status(sale["id"], "refunded")
        live.pass_time(300, step=60)
        assert reasons(site, sale, "NOT has_access") == ["refunded"]
