"""One record never holds up another, whichever step it makes fail."""

import copy
import random
from datetime import timedelta

import pytest

from kiwisync.engine import subscriptions
from kiwisync.errors import DatabaseError
from kiwisync.mapping import values
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.engine.deliveries.subscriber import NOON, Subscriber, states

pytestmark = pytest.mark.databases("either")

TOO_WIDE = 2**70
"""For a column of either database."""


@pytest.fixture
def unguarded(monkeypatch):
    """The mappers let any number through, so that it fails at a later step."""
    monkeypatch.setattr(values, "_TOO_LARGE", 2**80)


def sell(kiwify, number):
    return [kiwify.add_sale(NOON + timedelta(minutes=index), status="paid") for index in range(number)]


def with_huge_price(kiwify):
    subscriber = Subscriber(kiwify)
    delivery = subscriber.hook(subscriber.charge())
    delivery["Commissions"] |= {"product_base_price": 2**63 - 1, "kiwify_fee": 2**63 // 10}
    delivery["Subscription"]["plan"]["frequency"] = "weekly"
    return delivery


def set_aside(site):
    return site.column("SELECT record_id FROM sync_problems WHERE kind = 'set_aside' AND resolved_at IS NULL")


def test_an_amount_that_would_overflow_a_sum_is_unreadable(lite):
    lite.load(with_huge_price(lite.add(Kiwify, 5)))
    assert "is too large" in lite.one("SELECT message FROM sync_problems")


def test_a_delivery_that_fails_in_its_subscription_is_set_aside(site, kiwify, unguarded):
    first, last = (orders.webhook(sale, kiwify.store_id) for sale in sell(kiwify, 2))
    site.load(first, with_huge_price(kiwify), last)
    assert sorted(states(site)) == ["booked", "booked", "set_aside"]
    assert site.count("sales") == 2


def test_a_database_that_is_stuck_on_a_delivery_recovers_with_the_next_sync(site, kiwify):
    site.load(with_huge_price(kiwify), orders.webhook(sell(kiwify, 1)[0], kiwify.store_id))
    site.execute("UPDATE sync_deliveries SET state = 'pending'")
    site.sync()
    assert sorted(states(site)) == ["booked", "set_aside"]


@pytest.mark.parametrize("way", ["sync", "import"])
def test_sales_that_the_database_refuses_are_set_aside(site, kiwify, unguarded, way):
    sales = sell(kiwify, 9)
    for index in (2, 7):
        sales[index] = kiwify.sales.put(sales[index] | {"installments": TOO_WIDE})
    summary = site.sync(only="sales") if way == "sync" else site.load(*sales)
    assert summary.needs_attention
    assert set(set_aside(site)) == {sales[2]["id"], sales[7]["id"]}
    assert site.count("sales") == 7


def test_a_product_that_the_database_refuses_is_set_aside_until_it_is_mended(site, kiwify, unguarded):
    product = next(iter(kiwify.products.values()))
    product["price"] = TOO_WIDE
    site.sync(only="products")
    assert set_aside(site) == [product["id"]]
    assert site.count("products") == 4
    product["price"] = 100
    assert not site.sync(only="products").needs_attention


def test_a_subscription_that_cannot_be_worked_out_is_reported_until_it_can(site, kiwify, monkeypatch):
    subscriber, build = Subscriber(kiwify), subscriptions.build_timelines
    bad = subscriber.charge()
    kiwify.add_sale(NOON, subscriber.club, status="paid", plan=subscriber.plan, buyer=8)

    def failing(one, *rest):
        charges = [*one.unlinked, *(charge for it in one.subscriptions for charge in it.charges)]
        if any(charge.sale_id == bad["id"] for charge in charges):
            raise ZeroDivisionError
        build(one, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(subscriptions, "build_timelines", failing)
        site.sync()
        assert site.sync().needs_attention
    assert set_aside(site) == [f"timeline-{bad['id']}"]
    assert site.count("sync_subscriptions") == 1
    site.run("replay")
    assert set_aside(site) == []


def test_no_record_is_blamed_for_a_broken_database(site, kiwify):
    site.sync()
    sell(kiwify, 2)
    site.execute("ALTER TABLE sync_payloads RENAME TO elsewhere")
    with pytest.raises(DatabaseError):
        site.sync()
    assert set_aside(site) == []


def leaves(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield from leaves(value) if isinstance(value, dict | list) else [(node, key)]


@pytest.mark.parametrize("seed", range(2))
def test_no_extreme_value_blocks_another_delivery_or_a_view(site, kiwify, seed):
    rng, subscriber = random.Random(seed), Subscriber(kiwify)
    numbers = [2**63 - 1, -(2**63), 10**12 - 1, 1 - 10**12, 2**31, 0, 1e308]
    times = ["0001-01-01 00:00", "1001-01-01T00:00:00Z", "9998-12-31T23:59:59Z", "9999-12-31 23:59"]
    texts = [rng.randbytes(9000).hex(), "\0", ""]
    odd = []
    for index in range(60):
        sale = kiwify.add_sale(NOON, subscriber.club, status="paid", plan=subscriber.plan, buyer=index // 2)
        state = orders.subscription(f"sub-{index // 2}", subscriber.plan, NOON, NOON + timedelta(days=30), "active")
        odd.append(copy.deepcopy(orders.webhook(sale, kiwify.store_id, None, state)))
        for node, key in rng.sample(list(leaves(odd[-1])), 6):
            is_time = str(node[key]).startswith("2025-")
            node[key] = rng.choice(times if is_time else numbers if isinstance(node[key], int) else texts)
    (sound,) = sell(kiwify, 1)
    site.load(*odd, orders.webhook(sound, kiwify.store_id))
    assert "pending" not in states(site)
    assert site.count("sales", f"id = '{sound['id']}'") == 1
    with site.database.read() as connection:
        views = site.database.backend.view_names(connection)
    assert sum(len(site.rows(f"SELECT * FROM {view}")) for view in views) > 0


@pytest.mark.parametrize("way", ["replay", "fill"])
def test_a_record_that_still_cannot_be_stored_stays_aside_and_stops_no_replay(site, kiwify, unguarded, way):
    bad, good = sell(kiwify, 2)
    site.load(bad | {"installments": TOO_WIDE}, good)
    site.execute("UPDATE sales SET status = 'wrong'")
    if way == "fill":
        site.execute("UPDATE sync_accounts SET filled_to = 0")
    site.run("replay") if way == "replay" else site.sync(only="products")
    assert site.column("SELECT status FROM sales") == ["paid"]
    assert set_aside(site) == [bad["id"]]
