"""New rows arrive whole, however many come at once, and are compared with any part of them that is stored."""

from datetime import timedelta

import pytest

from kiwisync.simulator import invent, orders
from kiwisync.store.backends.postgresql import rows
from tests.support.shops import oldest_first, shop, sync, wrong
from tests.support.site import DATA_TABLES, TOKEN, wait_until

AWKWARD = [
    "",
    "null",
    "\\N",
    'a "b", c',
    "\\",
    'end\\"',
    "a\n\\.\nb",
    "a\r\n\tb\x01",
    "ação 🥝\u2028",
    "nan",
]


def test_a_first_load_stores_awkward_values_as_an_import_does(new_site, engine, monkeypatch):
    with new_site(engine) as loaded, new_site(engine) as imported:
        kiwify = shop(loaded, 30)
        for text in AWKWARD:
            sale = kiwify.add_sale(loaded.clock.now().replace(microsecond=0) - timedelta(days=1))
            sale["tracking"]["utm_source"] = sale["customer"]["name"] = text
            sale["payment"]["sale_tax_rate"] = 1e-7 * len(text)
            del sale["card_type" if len(text) % 2 else "installments"]
            kiwify.sales.put(sale | {"scheduled_installment": {"due_date": "2026-03-01", "charges": {"note": text}}})
        with monkeypatch.context() as patch:
            patch.setattr(rows, "_WORTH_A_COPY", 1)  # as in a large load
            inserted = sync(loaded).inserted
        assert inserted == imported.load(*map(kiwify.sales.get, kiwify.sales.entries)).inserted
        assert loaded.snapshot(DATA_TABLES, audit=False) == imported.snapshot(DATA_TABLES, audit=False)
        query = "SELECT record_id, slot, kind, payload FROM sync_payloads ORDER BY 1"
        assert loaded.rows(query) == imported.rows(query)
        assert set(AWKWARD) <= set(loaded.column("SELECT utm_source FROM sales"))
        again = loaded.run("backfill_sales")
        assert (again.updated, again.runs[0].unchanged >= inserted) == (0, True)


@pytest.mark.parametrize("kept", ["buyers", "sale_splits", "sync_payloads"])
def test_a_sale_of_which_any_part_is_stored_is_compared(site, kept):
    kiwify = shop(site, 60)
    sync(site)
    site.execute("UPDATE sale_splits SET id = 'partner-9' WHERE id = 'partner-1'")
    assert site.count("sale_splits", "id = 'partner-9'")
    for table in {"sales", "buyers", "sale_splits", "sync_payloads"} - {kept}:
        site.execute(f"DELETE FROM {table}")
    assert site.run("backfill_sales").runs[0].outcome == "ok"
    assert (wrong(site), site.count("sync_payloads")) == ([], len(kiwify.sales.entries))


def test_a_sale_whose_webhook_lands_during_the_load_is_merged(site):
    kiwify = shop(site, 20)
    sale = kiwify.add_sale(site.clock.now() - timedelta(days=3), status="paid")
    now = invent.iso(site.clock.now())
    refund = orders.webhook(sale | {"status": "refunded", "updated_at": now, "refunded_at": now}, kiwify.store_id)
    site.options["kiwify"]["webhook_token"] = TOKEN
    receiver = site.serve()

    def deliver(request):
        if request.path == "/sales" and not site.count("sales"):
            receiver.post(refund)
            wait_until(lambda: site.count("sales"))

    kiwify.intercept = deliver
    assert (sync(site).outcome, site.count("sales", "confirmed")) == ("ok", 21)
    assert site.one(f"SELECT status FROM sales WHERE id = '{sale['id']}'") == "refunded"


def test_a_stored_delivery_is_merged_although_its_row_was_removed(site):
    kiwify = shop(site)
    sale = kiwify.add_sale(site.clock.now() - timedelta(days=3), status="paid")
    now = invent.iso(site.clock.now())
    site.load(orders.webhook(sale | {"status": "refunded", "updated_at": now, "refunded_at": now}, kiwify.store_id))
    for table in ("sales", "buyers", "sale_splits"):
        site.execute(f"DELETE FROM {table}")
    sync(site)
    assert site.one("SELECT status FROM sales") == "refunded"


def test_a_new_sale_with_an_unreadable_field_is_noted(site):
    kiwify = shop(site, 5)
    kiwify.sales.put(kiwify.add_sale() | {"approved_date": "ontem"})
    assert (sync(site).outcome, site.count("sales"), site.open_problems()) == ("ok", 6, ["unreadable_field"])


def test_a_new_sale_that_a_page_lists_twice_is_stored_once_in_its_newer_state(site):
    kiwify = shop(site, 3, days=5)
    sale = kiwify.sales.get(oldest_first(kiwify)[0])
    kiwify.set_status(sale["id"], "pending_refund")
    answer = kiwify.answer

    def with_the_older_state_too(request):
        response = answer(request)
        if request.path == "/sales" and response.body["data"]:
            response.body["data"].append(sale)
        return response

    kiwify.answer = with_the_older_state_too
    assert (sync(site).outcome, wrong(site)) == ("ok", [])


def test_sales_that_each_carry_other_fields_all_arrive(site):
    kiwify, optional = shop(site), ["reference", "type", "card_type", "installments", "sale_type", "two_cards"]
    for number in range(2 ** len(optional)):
        left_out = {name for bit, name in enumerate(optional) if number >> bit & 1}
        kiwify.sales.put({key: value for key, value in kiwify.add_sale().items() if key not in left_out})
    sync(site)
    assert site.one("SELECT count(*), count(reference), count(two_cards) FROM sales") == (64, 32, 32)


def test_reading_ahead_asks_for_no_page_twice(site):
    kiwify = shop(site, 2500, days=390)
    assert (sync(site).outcome, wrong(site)) == ("ok", [])
    queries = [tuple(request.query.values()) for request in kiwify.requests if request.path == "/sales"]
    assert len(queries) == len(set(queries))
