"""Selectwin's sales and subscriptions by polling, under each reading of what its documents leave open."""

from datetime import timedelta

import pytest

from kiwisync.commands.check import check
from kiwisync.commands.forget import forget_buyer
from kiwisync.commands.sync import verify
from kiwisync.engine.job import Runtime
from kiwisync.simulator.selectwin import Selectwin
from tests.support.truth_selectwin import differences

pytestmark = pytest.mark.databases("either")


def account(site, sales=0, days=30, **readings):
    upstream = site.add(Selectwin)
    vars(upstream).update(readings)
    upstream.add_sales(sales, days)
    return upstream


def ago(site, **span):
    return site.clock.now() - timedelta(**span)


def sync_later(site):
    site.clock.advance(minutes=1)
    return site.sync()


def fetched(upstream):
    return [request.path for request in upstream.requests if request.path.startswith("/transactions/")]


@pytest.mark.parametrize("order", ["newest", "oldest", "id"])
def test_sales_of_one_second_and_sales_made_during_paging_are_all_stored(site, order):
    upstream = account(site, 10, order=order, max_limit=50, page_cap=7)
    moment = ago(site, days=2)
    for _ in range(20):
        upstream.add_sale(moment)
    upstream.intercept = lambda request: (request.path == "/transactions" and upstream.add_sale() and None) or None
    site.sync()
    upstream.intercept = lambda request: None
    sync_later(site)
    assert differences(site, "selectwin") == []


@pytest.mark.parametrize("logs_events", [True, False])
def test_one_poll_finds_an_old_refund_a_late_boleto_and_disputes(site, logs_events):
    upstream = account(site, 220, days=300, logs_events=logs_events)
    old, disputed = (upstream.add_sale(ago(site, days=400)) for _ in range(2))
    won = upstream.add_sale(ago(site, days=390), "dispute")
    boleto = upstream.add_sale(ago(site, days=380), "pending", "billet")
    site.sync()
    site.clock.advance(hours=1)
    upstream.refund(old["id"])
    for sale, status in ((boleto, "approved"), (disputed, "dispute"), (won, "approved")):
        upstream.set_status(sale["id"], status)
    upstream.add_sale(ago(site, days=350), "pending")  # This one is listed long after it was made.
    sync_later(site)
    assert differences(site, "selectwin") == []


@pytest.mark.parametrize("logs_events", [True, False])
@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize("status", ["approved", "refunded"])
def test_partial_refunds_are_found_and_the_sale_is_paid_until_they_add_up(lite, status, moves, logs_events):
    readings = {"partial_refund_status": status, "partial_refund_moves_update_time": moves}
    upstream = account(lite, logs_events=logs_events, refund_lowers_net=moves, **readings)
    sale = upstream.add_sale(ago(lite, days=400))
    lite.sync()
    for cents, expected in ((100, "paid"), (None, "refunded")):
        lite.clock.advance(days=1)
        upstream.refund(sale["id"], cents)
        sync_later(lite)
        assert lite.one("SELECT status FROM sales") == expected
        assert differences(lite, "selectwin") == []


@pytest.mark.parametrize("repeats", [True, False])
def test_an_order_in_two_parts_is_paid_only_once_both_are(lite, repeats):
    upstream = account(lite, parts_repeat_items=repeats)
    _, pix = upstream.add_order_in_two_parts()
    lite.sync()
    assert lite.count("sales", "status = 'paid'") == 0
    lite.clock.advance(hours=1)
    upstream.set_status(pix["id"], "approved")
    sync_later(lite)
    assert differences(lite, "selectwin") == []
    assert lite.one("SELECT count(DISTINCT checkout_id) FROM sales") == 1


@pytest.mark.slow
def test_a_large_load_resumes_with_little_state_and_then_an_idle_run_is_cheap(lite):
    upstream = account(lite, 2000, days=500)
    upstream.add_subscriptions(30)
    lite.sync_until(upstream, 700)
    assert 0 < lite.count("sales") < 2000
    lite.clock.advance(hours=1)
    lite.sync()
    assert differences(lite, "selectwin") == []
    assert len(fetched(upstream)) <= 2030
    assert lite.one("SELECT sum(length(value)) FROM sync_state WHERE name LIKE 'sales:%'") < 400
    changes = lite.count("sync_changes")
    upstream.requests.clear()
    lite.clock.advance(days=1)
    lite.sync()
    assert len([it for it in upstream.requests if not it.path.startswith(("/products", "/variants"))]) <= 20
    assert lite.count("sync_changes") == changes


def test_a_first_load_goes_on_after_its_process_is_killed(lite):
    upstream = account(lite, 80)

    def kill(request):
        if len(fetched(upstream)) == 60:
            process.kill()

    upstream.intercept = kill
    process = lite.spawn("sync")
    process.wait()
    assert lite.count("sales") == 50
    lite.sync()
    assert differences(lite, "selectwin") == []
    assert len(fetched(upstream)) == 90


def test_a_sale_that_cannot_be_fetched_holds_up_no_other_and_is_tried_again(lite):
    upstream = account(lite, 5)
    broken = next(iter(upstream.sales))
    upstream.intercept = lambda request: 500 if broken in request.path else None
    lite.sync()
    assert lite.count("sales") == 4
    assert lite.open_problems() == ["fetch_failed"]
    upstream.intercept = lambda request: None
    sync_later(lite)
    assert lite.count("sales") == 5
    assert lite.open_problems() == []


@pytest.mark.parametrize("lists_canceled", [True, False])
def test_subscriptions_are_stored_with_the_cancelled_ones(site, lists_canceled):
    account(site, lists_canceled=lists_canceled).add_subscriptions(12)
    site.sync()
    assert differences(site, "selectwin") == []


@pytest.mark.parametrize(("is_paid", "access"), [(True, [True]), (False, [])])
def test_one_who_joins_and_cancels_between_two_syncs_keeps_a_period_that_was_paid(site, is_paid, access):
    upstream = account(site)
    key = upstream.subscribe(ago(site, hours=1))["id"]
    if is_paid:
        upstream.bill(key, ago(site, hours=1))
    upstream.cancel(key)
    site.sync()
    assert site.column("SELECT has_access FROM customer_access") == access


def test_one_who_renews_and_cancels_between_two_syncs_keeps_the_new_period(lite):
    upstream, start = account(lite), ago(lite, days=30, hours=1)
    key = upstream.subscribe(start)["id"]
    upstream.bill(key, start)
    lite.sync()
    upstream.bill(key, ago(lite, hours=1))
    upstream.cancel(key)
    sync_later(lite)
    assert lite.one("SELECT has_access FROM customer_access")


def test_a_key_without_sales_syncs_the_catalogue_and_says_what_it_left_out(lite):
    upstream = account(lite, 3, may_read_sales=False)
    process = lite.spawn("sync")
    output = " ".join(process.communicate()[0].split())
    assert process.returncode == 0
    assert "may not read transactions" in output
    assert lite.count("products") == 3
    upstream.may_read_sales = True
    lite.sync()
    assert differences(lite, "selectwin") == []


def test_a_backfill_reads_only_its_period(lite):
    upstream = account(lite)
    sales = [upstream.add_sale(ago(lite, days=days)) for days in (60, 40, 10)]
    lite.run("backfill_sales", since=ago(lite, days=50).date(), until=ago(lite, days=30).date())
    assert lite.column("SELECT id FROM sales") == [sales[1]["id"]]


def test_verify_names_a_wrong_amount_and_a_sale_that_is_no_longer_listed(lite):
    upstream = account(lite, 5)
    lite.sync()
    wrong, gone, *_ = upstream.sales
    lite.execute(f"UPDATE sales SET charge_amount_cents = 1 WHERE id = '{wrong}'")
    del upstream.sales[gone]
    (run,) = verify(lite.settings, Runtime(lite.clock), accounts=None, only="sales", full=False).runs
    assert {it.record_id for it in run.changes if it.table == "sales"} == {wrong, gone}


def test_check_says_which_readings_the_account_shows(lite):
    readings = {"partial_refund_status": "refunded", "partial_refund_moves_update_time": False}
    upstream = account(lite, 4, order="oldest", logs_events=False, lists_canceled=False, **readings)
    upstream.refund(upstream.add_sale(ago(lite, days=3))["id"], 100)
    upstream.add_subscriptions(6)
    said = repr(list(check(lite.settings, Runtime(lite.clock), None)))
    for words in ("oldest first", "log of events is empty", "`refunded`, does not move", "only when asked for"):
        assert words in said


def test_saved_payloads_can_be_imported(lite):
    upstream = account(lite, 3)
    lite.load(*upstream.sales.values(), *upstream.add_subscriptions(2))
    assert differences(lite, "selectwin") == []


def test_a_forgotten_buyer_is_erased_and_does_not_come_back(site):
    upstream = account(site, 2)
    sale, (subscription,) = upstream.add_sale(ago(site, days=1), method="billet"), upstream.add_subscriptions(1)
    buyer = subscription["customer"] = sale["customer"]
    site.sync()
    site.load(upstream.delivery("transaction.approved", sale))
    details = [buyer["id"], buyer["lastName"], buyer["document"]["number"], buyer["telephone"]["line"]]
    details += [sale["billing"]["address"]["street"], sale["payment"]["billetUrl"]]
    assert all(it.lower() in site.everything() for it in details)
    forget_buyer(site.database, buyer["email"], site.clock.now())
    upstream.refund(sale["id"])
    upstream.cancel(subscription["id"])
    sync_later(site)
    everything = site.everything()
    assert [it for it in details if it.lower() in everything] == []
    assert differences(site, "selectwin", forgotten=[buyer["email"]]) == []
