"""Short ways to set up a simulated account and to ask about it."""

from datetime import timedelta

from kiwisync.simulator.kiwify import Kiwify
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
