"""Each form of delivery reaches its columns."""

from datetime import timedelta

import pytest

from kiwisync.simulator import orders
from tests.engine.deliveries.subscriber import NOON, states
from tests.support.site import DATA_TABLES
from tests.support.truth import plain

pytestmark = pytest.mark.databases("either")


@pytest.mark.parametrize(
    ("event", "status", "normalised"),
    [
        ("billet_created", "waiting_payment", "waiting_payment"),
        ("pix_created", "waiting_payment", "waiting_payment"),
        ("order_approved", "paid", "paid"),
        ("subscription_renewed", "paid", "paid"),
        ("order_rejected", "refused", "failed"),
        ("subscription_late", "refused", "failed"),
        ("order_refunded", "refunded", "refunded"),
        ("chargeback", "chargedback", "disputed"),
    ],
)
def test_each_event_gives_one_transaction_in_any_form(site, subscriber, event, status, normalised):
    sale = subscriber.charge(status=status)
    query = "SELECT id, subscription_id, status, raw_status, charge_amount FROM subscription_transactions"
    expected = [sale["id"], "sub-1", normalised, status, sale["payment"]["charge_amount"] / 100]
    wrapped = {"url": "https://hooks.example/x?token=s3cr3t", "signature": "ab", "order": subscriber.hook(sale, event)}
    for payload in (wrapped, subscriber.hook(sale, event), orders.normalized(sale, subscriber.state()), sale):
        assert not site.load(payload).needs_attention
        assert list(map(plain, site.one(query))) == expected
    assert (site.count("buyers"), states(site), "s3cr3t" in site.everything()) == (1, ["booked"] * 2, False)


def test_native_times_are_brasilia_time_until_the_api_gives_milliseconds(site, subscriber):
    sale = subscriber.kiwify.add_sale(NOON + timedelta(seconds=31.5), status="refused")
    site.general["timezone"] = "Asia/Tokyo"
    site.load(orders.webhook(sale, subscriber.kiwify.store_id) | {"pix_expiration": "11/03/2025 09:30"})
    created, expires, day = site.one("SELECT created_at, pix_expiration, sale_date FROM sales")
    assert (plain(created), plain(expires), str(day)) == (NOON, NOON + timedelta(hours=21.5), "2025-03-11")
    site.load(sale, subscriber.hook(subscriber.at(sale, "paid", 600)))
    assert list(map(plain, site.one("SELECT created_at, status FROM sales"))) == [plain(sale["created_at"]), "paid"]


def test_a_sale_known_only_by_webhook_does_not_upset_the_counts(site, subscriber):
    sale = subscriber.charge()
    subscriber.kiwify.sales.remove(sale["id"])
    site.load(subscriber.hook(sale))
    assert (site.sync().needs_attention, bool(site.one("SELECT confirmed FROM sales"))) == (False, False)


def test_abandoned_carts_in_both_forms(site, subscriber):
    native = orders.abandoned_cart(subscriber.kiwify.random, subscriber.club, subscriber.kiwify.store_id, NOON, 7)
    relayed = orders.normalized(subscriber.charge())
    del relayed["order"]
    for _ in range(2):
        site.load(native, relayed, relayed | {"checkout": {"id": "C-1"}})
    rows = site.rows("SELECT DISTINCT status, product_id, email, phone, cpf, customer_key FROM abandoned_carts")
    assert (len(rows), site.count("abandoned_carts"), site.count("sales")) == (1, 3, 0)


def test_every_field_of_a_normalised_event_that_can_carry_a_value_reaches_a_column(site, subscriber):
    event = orders.normalized(subscriber.charge(), subscriber.state())
    words = iter(f"valor-{number}-" for number in range(99))
    parts = ("street", "number", "complement", "neighborhood", "city", "state", "country", "postal_code")
    method = (
        "brand",
        "last_digits",
        "qrcode_url",
        "qrcode_signature",
        "pix_key",
        "pix_key_type",
        "digitable_line",
        "url",
    )
    event["customer"]["address"] = {part: next(words) for part in parts}
    event["shipping"] = {"delivery_address": {part: next(words) for part in parts}}
    event["payment"]["payment_method"] |= {key: next(words) for key in method}
    event["payment"]["payment_method"] |= {
        "expiration_month": 7,
        "expiration_year": 2031,
        "expiration_date": 1900000000,
    }
    event["lead_tracking"] = {key: next(words) for key in ("src", "sck", "utm_source", "utm_content", "utm_term", "ip")}
    event["subscription"] |= {"cancellation_reason": next(words), "charged_times": 3, "current_cycle_end": 1900000000}
    site.load(event)
    stored = repr(site.snapshot(DATA_TABLES)).lower()
    assert [number for number in range(int(next(words).split("-")[1])) if f"valor-{number}-" not in stored] == []
    assert site.one("SELECT card_expiration_month, card_expiration_year FROM buyers") == (7, 2031)
    assert site.one("SELECT charged_times FROM customer_subscriptions") == 3
    assert plain(site.one("SELECT payment_expiration FROM sales")).timestamp() == 1900000000


def test_a_paid_sale_whose_net_is_not_known_yet_is_counted_as_such(site, subscriber):
    sale, query = subscriber.charge(), "SELECT paid_sales, paid_sales_without_net FROM bi_daily_sales"
    site.load(orders.normalized(sale))
    assert site.one(query) == (1, 1)
    site.load(sale)
    assert site.one(query) == (1, 0)


@pytest.mark.parametrize(("store", "rows"), [({}, 2), ({"id": "partner"}, 1)])
def test_equal_shares_are_two_unless_they_name_the_same_partner(site, subscriber, store, rows):
    delivery = subscriber.hook(subscriber.charge())
    delivery["Commissions"]["commissioned_stores"] = [{"type": "coproducer", "value": "800", **store}] * 2
    site.load(delivery)
    assert site.column("SELECT amount_cents FROM sale_splits") == [800] * rows


def test_relayed_carts_without_an_e_mail_stay_apart(site, subscriber):
    cart = orders.normalized(subscriber.charge())
    del cart["order"]
    site.load(*(cart | {"customer": {"name": name, "email": None}} for name in ("Uma", "Outra", "Uma")))
    assert site.column("SELECT name FROM abandoned_carts ORDER BY 1") == ["Outra", "Uma"]


def test_a_relayed_event_may_come_wrapped(site, subscriber):
    site.load({"event": "order.paid", "data": orders.normalized(subscriber.charge())})
    assert site.one("SELECT status FROM sales") == "paid"
