"""Short ways to set up a simulated account and to ask about it."""

from datetime import timedelta

from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.store import EVERY_SCOPE
from tests.support.truth import differences


def behave(target, **behaviour):
    for name, value in behaviour.items():
        assert hasattr(target, name), f"the simulator has no {name}"
        setattr(target, name, value)


def first(upstream):
    return next(iter(upstream.products.values()))


def shop(site, sales=0, days=300, **behaviour):
    """History starts 400 days ago, so that the tests cost the same in any year."""
    kiwify = site.add(Kiwify, 5, sales_since=f"{site.clock.now() - timedelta(days=400):%Y-%m-%d}")
    kiwify.add_sales(sales, days)
    behave(kiwify.sales, **behaviour)
    return kiwify


def sync(site, **options):
    return site.sync(only="sales", **options).runs[0]


def wrong(site):
    return differences(site, streams=["sales"])[:5]


def oldest_first(kiwify):
    return sorted(kiwify.sales.entries, key=lambda sale_id: kiwify.sales.entries[sale_id].created)


def fill_store(kiwify, number=8):
    """Give a key every scope, and the account two legal entities and this many rows of each list."""
    store, now, kiwify.scope = kiwify.store, kiwify.clock.now(), EVERY_SCOPE
    event = next(product for product in kiwify.products.values() if product["event_batches"])
    for balance in (1000, 2000):
        store.add_balance(balance, 50)
    for place in range(number):
        sale = kiwify.add_sale(now - timedelta(days=2 + 3 * place), event, status="paid")
        store.add_payout(1000 + place, now)["legal_entity_id"] = list(store.balances)[place % 2]
        store.add_affiliate(event, f"afiliado{place}@example.org", now)
        store.add_participant(event, sale)
        store.add_plan(sale, 3, now)
    return kiwify
