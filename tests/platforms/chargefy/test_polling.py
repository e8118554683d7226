"""What a sync finds on Chargefy without any webhook, and what that costs."""

from datetime import timedelta

import pytest

from kiwisync.platforms.chargefy import assembly
from kiwisync.simulator.chargefy import Chargefy
from tests.support.site import wait_until
from tests.support.truth_chargefy import differences

pytestmark = pytest.mark.databases("either")


def ago(upstream, **span):
    return upstream.clock.now() - timedelta(**span)


def paid_sale(upstream, days, **options):
    sale = upstream.add_sale(at := ago(upstream, days=days), "credit_card", **options)
    upstream.pay(sale["id"], at)
    return sale["id"]


def status(site, sale_id):
    return site.one(f"SELECT status FROM sales WHERE id = '{sale_id}'")


def test_a_first_load_matches_the_account_and_survives_a_replay(site, chargefy):
    chargefy.add_sales(40, days=500)
    chargefy.add_subscriptions(6)
    chargefy.page_cap = 9
    assert not site.sync().needs_attention
    assert differences(site) == []
    assert "_secret_" not in site.everything()
    site.execute("DELETE FROM sales")
    site.run("replay")
    assert differences(site) == []


def test_sales_made_in_one_second_or_during_paging_are_not_lost(lite, account):
    at = ago(account, days=1)
    for _ in range(25):
        account.add_sale(at)
    account.page_cap = 10

    def sell(request):
        if request.path == "/payment-intents":
            account.add_sale()

    account.intercept = sell
    lite.sync(only="sales")
    account.intercept = lambda request: None
    lite.sync(only="sales")
    assert differences(lite) == []


@pytest.mark.parametrize("days_between", [1, 31])
def test_an_old_refund_a_late_boleto_and_a_dispute_are_found(site, chargefy, days_between):
    refunded, halved, disputed = (paid_sale(chargefy, 400) for _ in range(3))
    boleto = chargefy.add_sale(ago(chargefy, days=40), "boleto", lines=0)["id"]
    site.sync()
    site.clock.advance(hours=1)
    chargefy.refund(refunded)
    chargefy.refund(halved, 500)
    chargefy.dispute(disputed)
    chargefy.pay(boleto)
    site.clock.advance(days=days_between)
    assert not site.sync().needs_attention
    assert [status(site, it) for it in (refunded, halved, disputed, boleto)] == ["refunded", "paid", "disputed", "paid"]
    assert differences(site) == []


def test_the_paid_time_of_a_sale_without_an_invoice_outlasts_later_edits(lite, account):
    sale = account.add_sale(ago(account, days=3), lines=0)
    lite.sync(only="sales")
    account.pay(sale["id"])
    lite.clock.advance(days=2)
    account.refund(sale["id"], 100)
    sale["updated_at"] = account.charges[sale["latest_charge"]]["updated_at"]
    lite.sync(only="sales")
    assert differences(lite) == []


@pytest.mark.parametrize("clears_disputed", [True, False])
@pytest.mark.parametrize("lists_disputes", [True, False])
def test_disputes_end_rightly_under_each_reading(lite, account, cli, lists_disputes, clears_disputed):
    account.lists_disputes, account.clears_disputed = lists_disputes, clears_disputed
    account.dispute_prefix = "dispute" if lists_disputes else "charge.dispute"
    won, lost = paid_sale(account, 50), paid_sale(account, 50)
    for step in (
        lambda: (account.dispute(won), account.dispute(lost)),
        lambda: (account.close_dispute(won, "won"), account.close_dispute(lost, "lost")),
        lambda: account.refund(won, 100),
    ):
        step()
        lite.sync(only="sales")
        assert differences(lite) == []
        lite.clock.advance(days=1)
    said = " ".join(cli(lite, "check").out.split())
    assert ("Disputes cannot be listed" in said) != lists_disputes
    assert ("no longer marked" in said) == (lists_disputes and clears_disputed)


@pytest.mark.parametrize("reading", ["obeys", "ignores", "refuses"])
def test_check_tells_what_the_list_does_with_a_time_filter(lite, account, cli, reading):
    account.time_filter, account.dates_the_request = reading, reading == "obeys"
    account.add_subscriptions(5)
    lite.sync()
    assert differences(lite) == []
    said = " ".join(cli(lite, "check").out.split())
    assert f"sales {reading} a filter" in said
    assert ("time of the request" in said) == account.dates_the_request


def test_refunds_and_items_that_do_not_fit_in_their_parent_are_listed(lite, account):
    account.nested_cap = 0
    account.add_subscriptions(1)
    account.refund(next(iter(account.sales)), 100)
    lite.sync()
    assert differences(lite) == []


def test_an_idle_run_among_2000_sales_is_cheap_and_writes_no_history(lite, account):
    account.add_sales(2000, days=400)
    account.add_subscriptions(30)
    lite.sync()
    assert len(account.requests) <= 110
    for sale_id in list(account.paid_at)[:25]:
        account.refund(sale_id, 100)
    lite.sync(only="sales")
    changes = lite.count("sync_changes")
    account.requests.clear()
    runs = lite.sync().runs
    assert len(account.requests) <= 20
    assert sum(run.inserted + run.updated + run.deleted for run in runs) == 0
    assert lite.count("sync_changes") == changes
    assert lite.one("SELECT sum(length(value)) FROM sync_state WHERE name LIKE 'sales:%'") < 2000


def test_a_killed_first_load_goes_on_where_it_was(lite, account):
    account.add_sales(60, days=300)
    account.page_cap = 10

    def pages():
        return [request for request in account.requests if request.path == "/payment-intents"]

    account.intercept = lambda request: "stall" if len(pages()) == 4 else None
    process = lite.spawn("sync", "--only", "sales")
    wait_until(lambda: len(pages()) == 4)
    process.kill()
    process.wait()
    assert lite.count("sales") == 30
    account.intercept = lambda request: None
    account.refund(lite.column("SELECT id FROM sales WHERE status = 'paid'")[0])
    account.requests.clear()
    lite.sync(only="sales")
    assert len(pages()) == 3 + 1
    assert differences(lite) == []


def test_a_scan_keeps_a_bounded_number_of_invoices_in_memory(lite, account, monkeypatch):
    sizes, remember = [], assembly.Lookup._remember
    monkeypatch.setattr(assembly, "_KEPT", 20)
    monkeypatch.setattr(assembly.Lookup, "_remember", lambda it, new: (remember(it, new), sizes.append(len(it._known))))
    account.add_sales(80, days=300)
    account.page_cap = 10
    lite.sync(only="sales")
    assert max(sizes) == 20
    assert differences(lite) == []


def test_a_sale_that_cannot_be_fetched_holds_up_no_other_and_is_tried_again(lite, account):
    broken, other = paid_sale(account, 90), paid_sale(account, 90)
    lite.sync(only="sales")
    account.refund(broken)
    account.refund(other)
    account.intercept = lambda request: 400 if broken in request.path else None
    assert lite.sync(only="sales").needs_attention
    assert status(lite, other) == "refunded"
    account.intercept = lambda request: None
    lite.clock.advance(days=1)
    lite.sync(only="sales")
    assert differences(lite) == []
    assert lite.open_problems() == []


def test_a_backfill_keeps_to_its_period_and_its_sales_stay_current(lite):
    account = lite.add(Chargefy, sales_since=f"{lite.clock.now() - timedelta(days=20):%Y-%m-%d}")
    recent, _, wanted, early = (paid_sale(account, days) for days in (5, 50, 100, 150))
    lite.sync(only="sales")
    lite.run("backfill_sales", ago(account, days=110).date(), ago(account, days=90).date())
    account.refund(wanted)
    account.refund(early)
    lite.sync(only="sales")
    assert dict(lite.rows("SELECT id, status FROM sales")) == {recent: "paid", wanted: "refunded"}
    lite.options["chargefy"] = {}
    lite.sync(only="sales")
    assert differences(lite) == []


def test_verify_finds_a_change_that_no_event_named(lite, account, cli):
    account.add_subscriptions(2)
    lite.sync()
    assert cli(lite, "verify").code == 0
    account.refund(sale_id := next(iter(account.sales)))
    account.events.clear()
    result = cli(lite, "verify")
    assert result.code == 3
    assert sale_id in result.out


def test_test_mode_data_is_left_out(lite, account):
    account.livemode = False
    account.add_subscriptions(2)
    said = [message for run in lite.sync().runs for message in run.messages]
    assert "Sales made in test mode are left out." in said
    lite.load(*account.sales.values(), *account.events.values())
    assert lite.count("sales") + lite.count("listed_subscriptions") == 0


def test_a_key_without_sales_syncs_the_catalogue_and_loads_them_once_it_may(lite, account, cli):
    account.add_subscriptions(1)
    account.may_read_sales = False
    result = cli(lite, "sync")
    assert result.code == 0
    assert "may not read" in " ".join((result.out + result.err).split())
    assert lite.count("products") == 3
    account.may_read_sales = True
    lite.sync()
    assert differences(lite) == []
