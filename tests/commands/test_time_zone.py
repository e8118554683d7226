"""A database has one business day, whichever command writes to it."""

from datetime import UTC, datetime

import pytest

from kiwisync.engine import replay
from kiwisync.report import render
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.sheets import bring, sales_rows
from tests.support.site import TOKEN, wait_until

LATE_EVENING = datetime(2025, 3, 2, 2, 30, tzinfo=UTC)
IN_BRAZIL, IN_LISBON = "2025-03-01", "2025-03-02"


def days(site):
    return {str(day) for day in site.column("SELECT sale_date FROM sales UNION SELECT paid_date FROM sales")}


def sell(kiwify):
    sale = kiwify.add_sale(LATE_EVENING, status="paid")
    sale["approved_date"] = sale["created_at"]
    return sale


@pytest.fixture
def shop(site):
    """One sale is stored in Brazil's time, and then the setting changes."""
    kiwify = site.add(Kiwify, 1, sales_since="2025-02-01", webhook_token=TOKEN)
    site.load(sell(kiwify))
    site.general["timezone"] = "Europe/Lisbon"
    return kiwify


def load_into_new_account(site, sale):
    site.add(Kiwify, 0, name="other")
    return site.load(sale, account="other").runs[0]


WRITERS = {
    "sync": lambda site, shop, sale: site.sync(only="sales").runs[0],
    "backfill": lambda site, shop, sale: site.run("backfill_sales", IN_BRAZIL, IN_BRAZIL).runs[0],
    "payload": lambda site, shop, sale: site.load(sale).runs[0],
    "export": lambda site, shop, sale: bring(site, sales_rows(shop)),
    "new-account": lambda site, shop, sale: load_into_new_account(site, sale),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_command_under_another_zone_keeps_the_stored_days_and_says_so(site, shop, writer):
    result = WRITERS[writer](site, shop, sell(shop))
    assert site.count("sales") == 2
    assert days(site) == {IN_BRAZIL}
    assert result.outcome == "attention"


def test_a_replay_of_one_account_moves_the_days_of_all(site, shop):
    load_into_new_account(site, sell(shop))
    site.run("replay", accounts=["other"])
    assert days(site) == {IN_LISBON}


def test_the_next_command_finishes_a_change_of_zone_that_was_stopped(site, shop, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(replay, "remap_batch", lambda run, size: site.halt.set() or True)
        site.run("replay")
    assert days(site) == {IN_BRAZIL}
    site.load(sell(shop))
    assert days(site) == {IN_LISBON}


def test_a_running_receiver_keeps_the_stored_zone_and_follows_a_replay(site, shop):
    receiver = site.serve()

    def deliver(total):
        assert receiver.post(orders.webhook(sell(shop), shop.store_id)) == 200
        wait_until(lambda: site.count("sales") == total)

    deliver(2)
    assert days(site) == {IN_BRAZIL}
    site.run("replay")
    deliver(3)
    assert days(site) == {IN_LISBON}


def test_the_report_keeps_to_the_stored_days(site, shop):
    def page():
        return render(site.database, site.settings, None, LATE_EVENING, None, None)

    under_another_zone = page()
    del site.general["timezone"]
    assert under_another_zone == page()


def test_a_database_with_only_a_catalogue_takes_the_new_zone(site):
    kiwify = site.add(Kiwify, 1, sales_since="2025-02-01")
    site.sync()
    site.general["timezone"] = "Europe/Lisbon"
    assert site.load(sell(kiwify)).runs[0].outcome == "ok"
    assert days(site) == {IN_LISBON}
