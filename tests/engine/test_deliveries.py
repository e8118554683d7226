"""What deliveries do to the tables, however they arrive."""

import copy
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiwisync.simulator import invent, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import DATA_TABLES
from tests.support.truth import differences, plain

pytestmark = pytest.mark.databases("either")

NOON = datetime(2025, 3, 10, 15, 0, tzinfo=UTC)
MONTH = timedelta(days=30)


class Subscriber:
    """One subscriber, and the sales and deliveries that tell their story."""

    def __init__(self, kiwify):
        self.kiwify, self.club = kiwify, list(kiwify.products.values())[1]
        self.plan = self.club["subscriptions"][0]

    def charge(self, month=0, status="paid"):
        sale = self.kiwify.add_sale(NOON + month * MONTH, self.club, status=status, plan=self.plan, buyer=7)
        return self.at(sale, status, month * MONTH.total_seconds() + 20.5)

    def at(self, sale, status, seconds):
        moment = invent.iso(NOON + timedelta(seconds=seconds))
        times = {"paid": {"approved_date": moment}, "refunded": {"refunded_at": moment}}.get(status, {})
        return self.kiwify.sales.put(sale | {"status": status, "updated_at": moment} | times)

    def state(self, status="active", due=1):
        return orders.subscription("sub-1", self.plan, NOON, NOON + due * MONTH, status)

    def hook(self, sale, event=None, **state):
        return orders.webhook(sale, self.kiwify.store_id, event, self.state(**state))


@pytest.fixture
def subscriber(kiwify):
    return Subscriber(kiwify)


def states(site):
    return site.column("SELECT state FROM sync_deliveries ORDER BY id")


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


def test_the_api_replaces_a_webhooks_splits_without_counting_them_twice(site, kiwify):
    product = next(iter(kiwify.products.values()))
    site.load(orders.webhook(kiwify.add_sale(product=product, status="paid"), kiwify.store_id))
    total = site.one("SELECT sum(amount_cents) FROM sale_splits")
    site.sync()
    assert (site.one("SELECT sum(amount_cents) FROM sale_splits"), differences(site)) == (total, [])


@pytest.mark.parametrize("seconds", [25, 9000])
def test_a_late_paid_never_undoes_a_refund(site, subscriber, seconds):
    sale = subscriber.charge()
    refunded = subscriber.at(sale, "refunded", 22)
    for payload in (subscriber.hook(refunded), refunded):
        site.load(payload)
        site.load(
            subscriber.hook(subscriber.at(sale, "paid", seconds)),
            orders.normalized(subscriber.at(sale, "paid", seconds)),
        )
        assert site.one("SELECT status FROM sales") == "refunded"


@pytest.mark.parametrize("dated", [True, False])
def test_a_refund_in_the_same_minute_as_the_apis_paid_applies(site, subscriber, dated):
    sale = subscriber.at(subscriber.charge(), "paid", 50 if dated else 500)
    refund = subscriber.hook(subscriber.at(sale, "refunded", 55))
    site.load(sale)
    site.load(refund if dated else refund | {"updated_at": None, "refunded_at": None})
    site.load(sale)
    assert site.one("SELECT status FROM sales") == "refunded"


def test_only_the_api_can_say_that_a_dispute_was_won(site, subscriber):
    sale = subscriber.charge()
    site.load(subscriber.hook(subscriber.at(sale, "chargedback", 600)), subscriber.at(sale, "paid", 9000))
    assert site.one("SELECT status FROM sales") == "paid"


def test_a_renewals_two_events_count_once_and_keep_the_later_next_payment(site, subscriber):
    first, renewal = subscriber.charge(), subscriber.charge(1)
    site.load(subscriber.hook(first), subscriber.hook(renewal, "subscription_renewed", due=2))
    site.load(subscriber.hook(subscriber.at(renewal, "paid", MONTH.total_seconds() + 90), due=1))
    assert site.one("SELECT sum(paid_sales) FROM bi_daily_sales") == 2
    assert plain(site.one("SELECT next_payment FROM customer_subscriptions")) == NOON + 2 * MONTH


def test_a_subscription_goes_from_active_to_late_to_active_to_cancelled(site, subscriber):
    paid, failed, again = subscriber.charge(), subscriber.charge(1, "refused"), subscriber.charge(2)
    for payload, status in (
        (subscriber.hook(paid), "active"),
        (subscriber.hook(failed, "subscription_late", status="waiting_payment"), "late"),
        (subscriber.hook(again, due=3), "active"),
        (subscriber.hook(again, "subscription_canceled", status="canceled", due=3), "canceled"),
        (subscriber.hook(again, "subscription_renewed", due=3), "canceled"),
    ):
        site.load(payload)
        assert site.one("SELECT status FROM customer_subscriptions") == status


def test_a_cancellation_without_an_update_time_still_comes_after_its_order(site, subscriber):
    sale = subscriber.at(subscriber.charge(), "paid", 200)
    cancelled = subscriber.hook(sale, "subscription_canceled", status="canceled") | {
        "updated_at": None,
        "approved_date": None,
    }
    site.load(subscriber.hook(sale), cancelled)
    assert site.one("SELECT status FROM customer_subscriptions") == "canceled"


def test_waiting_for_a_first_payment_is_not_being_late(site, subscriber):
    first = subscriber.charge(0, "waiting_payment")
    site.load(subscriber.hook(first, status="waiting_payment"))
    assert site.one("SELECT status FROM customer_subscriptions") == "waiting_payment"
    renewal = subscriber.hook(subscriber.charge(1, "waiting_payment"), status="waiting_payment")
    site.load(subscriber.hook(subscriber.at(first, "paid", 200)), renewal)
    assert site.one("SELECT status FROM customer_subscriptions") == "late"


def test_a_file_that_holds_both_an_order_and_its_bare_cancellation_needs_no_attention(site, subscriber):
    sale = subscriber.charge()
    bare = {"order_id": sale["id"], "webhook_event_type": "subscription_canceled", "updated_at": "2025-03-20 10:00"}
    assert (site.load(bare, subscriber.hook(sale)).needs_attention, states(site)) == (False, ["booked"] * 2)


def test_a_cancellation_is_not_a_payment(site, subscriber):
    sale = subscriber.charge()
    site.load(subscriber.hook(sale, "subscription_canceled", status="canceled"))
    assert (site.count("sales"), site.one("SELECT status FROM customer_subscriptions")) == (0, "canceled")
    site.load(sale)
    assert site.one("SELECT subscription_id FROM sales") == "sub-1"


def test_a_cancellation_that_names_only_its_order_waits_for_that_order(site, subscriber):
    sale, until = subscriber.charge(), invent.iso(NOON + MONTH)
    state = {
        "status": "canceled",
        "next_payment": until,
        "customer_access": {"has_access": True, "access_until": until},
    }
    partial = {"order_id": sale["id"], "webhook_event_type": "subscription_canceled", "Subscription": state}
    assert site.load({"order": partial}).needs_attention
    assert (states(site), site.open_problems(), site.count("sales")) == (["unlinked"], ["set_aside"], 0)
    site.load(subscriber.hook(sale))
    status, access = site.one("SELECT status, access_until FROM customer_subscriptions")
    assert (status, plain(access), site.open_problems()) == ("canceled", NOON + MONTH, [])
    assert site.one("SELECT status FROM sales") == "paid"


@pytest.mark.parametrize("knows_its_store", [True, False])
def test_the_dashboards_test_deliveries_are_never_booked(site, subscriber, knows_its_store):
    sale = subscriber.charge()
    sale["product"]["name"] = "Example product"
    cart = orders.abandoned_cart(subscriber.kiwify.random, subscriber.club | sale["product"], "random", NOON, 1)
    tests = [subscriber.hook(sale) | {"store_id": "random"}, orders.normalized(sale, subscriber.state()), cart]
    if not knows_its_store:
        site.upstreams.clear()
    assert not site.load(*tests).needs_attention
    site.run("replay")
    assert (states(site), any(site.snapshot().values())) == (["test"] * 3, False)


def test_another_stores_delivery_waits_until_the_api_confirms_the_sale(site, subscriber):
    ours, theirs = subscriber.charge(), subscriber.charge(1)
    subscriber.kiwify.sales.remove(theirs["id"])
    site.load(*(subscriber.hook(sale) | {"store_id": "co-producer"} for sale in (ours, theirs)))
    assert (states(site), site.count("sales"), site.count("customer_subscriptions")) == (["held"] * 2, 0, 0)
    site.sync()
    assert sorted(states(site)) == ["booked", "held"]
    assert site.one("SELECT id, subscription_id FROM sales") == (ours["id"], "sub-1")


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


def test_a_normalised_event_does_not_overrule_the_currency_of_the_net(site, subscriber):
    sale = subscriber.charge() | {"currency": "USD", "net_amount": 500}
    site.load(sale, orders.normalized(subscriber.at(sale, "refunded", 900)))
    assert site.one("SELECT status, net_amount_cents, currency, charge_currency FROM sales") == (
        "refunded",
        500,
        "USD",
        "BRL",
    )


def test_a_paid_sale_whose_net_is_not_known_yet_is_counted_as_such(site, subscriber):
    sale, query = subscriber.charge(), "SELECT paid_sales, paid_sales_without_net FROM bi_daily_sales"
    site.load(orders.normalized(sale))
    assert site.one(query) == (1, 1)
    site.load(sale)
    assert site.one(query) == (1, 0)


def test_an_unmappable_delivery_is_kept_and_can_be_replayed(site, subscriber):
    delivery = subscriber.hook(subscriber.charge())
    delivery["Commissions"]["my_commission"] = "muito"
    assert site.load(delivery).needs_attention
    assert (states(site), site.open_problems(), site.count("sales")) == (["set_aside"], ["set_aside"], 0)
    site.execute("""UPDATE sync_deliveries SET payload = replace(payload, '"muito"', '"900"')""")
    site.run("replay")
    assert (states(site), site.open_problems(), site.one("SELECT net_amount_cents FROM sales")) == (["booked"], [], 900)


def story(subscriber):
    waiting = subscriber.charge(status="waiting_payment")
    paid = subscriber.at(waiting, "paid", 41)
    asked, refunded = subscriber.at(paid, "refund_requested", 44), subscriber.at(paid, "refunded", 58)
    failed, renewal = subscriber.charge(1, "refused"), subscriber.charge(2)
    anonymous = subscriber.hook(paid) | {"Customer": None, "TrackingParameters": {"src": "bio"}}
    short = {key: asked[key] for key in ("id", "status", "created_at", "updated_at", "net_amount", "currency")}
    partial = {"order_id": renewal["id"], "webhook_event_type": "subscription_canceled"}
    return [
        *(waiting, paid, short, renewal, anonymous),
        *(subscriber.hook(sale) for sale in (waiting, paid, refunded)),
        *(orders.normalized(sale, subscriber.state()) for sale in (paid, refunded, failed)),
        subscriber.hook(failed, "subscription_late", status="waiting_payment"),
        subscriber.hook(renewal, due=2) | {"store_id": "co-producer"},
        subscriber.hook(renewal, "subscription_renewed", due=3),
        partial | {"Subscription": {"next_payment": invent.iso(NOON + 3 * MONTH)}},
    ]


@settings(max_examples=8)
@given(data=st.data())
def test_any_order_and_repetition_gives_the_same_tables(new_site, engine, data):
    with new_site(engine) as one, new_site(engine) as other:
        kiwify = one.add(Kiwify, 2)
        other.upstreams, other.options = one.upstreams, one.options
        payloads = story(Subscriber(kiwify))
        left_out = data.draw(st.sets(st.integers(0, len(payloads) - 1), max_size=6))
        chosen = [payload for index, payload in enumerate(payloads) if index not in left_out]
        one.load(*chosen)
        repeats = data.draw(st.lists(st.sampled_from(chosen), max_size=4))
        for payload in data.draw(st.permutations(chosen + repeats)):
            other.load(copy.deepcopy(payload))
        assert other.snapshot(DATA_TABLES, audit=False) == one.snapshot(DATA_TABLES, audit=False)
        assert other.run("replay").updated == 0


def test_once_the_api_shows_the_same_status_its_amounts_win_over_a_later_delivery(site, subscriber):
    sale = subscriber.charge() | {"currency": "USD", "net_amount": 1650}
    theirs = subscriber.hook(subscriber.at(sale, "paid", 90) | {"currency": "BRL", "net_amount": 9000})
    site.load(sale, theirs | {"store_id": "co-producer"})
    assert site.one("SELECT net_amount_cents, currency, subscription_id FROM sales") == (1650, "USD", "sub-1")


def test_a_dispute_won_after_an_undated_chargeback_arrived_is_paid_again(site, subscriber):
    sale = subscriber.charge()
    site.load(sale, subscriber.hook(subscriber.at(sale, "chargedback", 600)) | {"updated_at": None})
    site.load(sale | {"updated_at": invent.iso(site.clock.now())})
    assert site.one("SELECT status FROM sales") == "chargedback"
    site.clock.advance(days=5)
    site.load(sale | {"updated_at": invent.iso(site.clock.now())})
    assert (site.one("SELECT status FROM sales"), site.run("replay").updated) == ("paid", 0)
    site.general["personal_data"] = False  # the delivery is stored anew, without its buyer
    for _ in range(2):
        site.run("replay")
        assert site.one("SELECT status FROM sales") == "paid"


@pytest.mark.parametrize(("store", "rows"), [({}, 2), ({"id": "partner"}, 1)])
def test_equal_shares_are_two_unless_they_name_the_same_partner(site, subscriber, store, rows):
    delivery = subscriber.hook(subscriber.charge())
    delivery["Commissions"]["commissioned_stores"] = [{"type": "coproducer", "value": "800", **store}] * 2
    site.load(delivery)
    assert site.column("SELECT amount_cents FROM sale_splits") == [800] * rows


def test_an_order_that_can_neither_create_nor_find_its_sale_is_reported_and_still_counts_later(site, subscriber):
    sale = subscriber.charge()
    refund = subscriber.hook(subscriber.at(sale, "refunded", 900)) | {"created_at": None}
    assert (site.load(refund).needs_attention, site.count("sales"), states(site)) == (True, 0, ["set_aside"])
    site.load(sale)
    assert site.one("SELECT status FROM sales") == "refunded"
    site.run("replay")
    assert (states(site), site.open_problems()) == (["booked"], [])


def test_an_unreadable_field_of_a_cancellation_is_noted(site, subscriber):
    delivery = subscriber.hook(subscriber.charge(), "subscription_canceled", status="canceled")
    delivery["Subscription"]["customer_access"] = {"access_until": "em breve"}
    site.load(delivery)
    assert site.open_problems() == ["unreadable_field"]


def test_relayed_carts_without_an_e_mail_stay_apart(site, subscriber):
    cart = orders.normalized(subscriber.charge())
    del cart["order"]
    site.load(*(cart | {"customer": {"name": name, "email": None}} for name in ("Uma", "Outra", "Uma")))
    assert site.column("SELECT name FROM abandoned_carts ORDER BY 1") == ["Outra", "Uma"]


def test_a_relayed_event_may_come_wrapped(site, subscriber):
    site.load({"event": "order.paid", "data": orders.normalized(subscriber.charge())})
    assert site.one("SELECT status FROM sales") == "paid"


def test_a_held_order_is_stale_until_a_sync_has_looked_for_it(site, subscriber, cli):
    sale = subscriber.charge()
    subscriber.kiwify.sales.remove(sale["id"])
    site.clock.advance(days=-2)
    site.load(subscriber.hook(sale) | {"store_id": "producer"})
    site.clock.advance(days=2)
    for stale in (True, False):
        streams = cli(site, "status", "--max-age", "1d", "--json").json()["streams"]
        assert (streams[-1]["stream"], streams[-1]["stale"]) == ("webhooks", stale)
        site.sync()


def test_a_relayed_event_of_a_real_example_product_is_booked_once_the_api_shows_its_sale(site, subscriber):
    subscriber.club["name"] = "Example product"
    site.load(orders.normalized(subscriber.charge(), subscriber.state()))
    site.sync()
    assert states(site) == ["test"]
    site.run("replay")
    assert (states(site), site.count("customer_subscriptions")) == (["booked"], 1)
