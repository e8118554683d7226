"""An export's product is found by any name that it alone has had."""

from datetime import UTC, datetime
from itertools import permutations

import pytest

from kiwisync.simulator import exports
from kiwisync.simulator.kiwify import Kiwify
from tests.support.sheets import bring

pytestmark = pytest.mark.databases("either")


@pytest.fixture
def shop(site):
    return site.add(Kiwify, 2)


def sell(shop, product, name, day):
    return shop.add_sale(datetime(2025, 3, day, tzinfo=UTC), product | {"name": name}, status="paid")


def export(site, sale):
    bring(site, [exports.sale(sale, site.clock.now())])


def rename(site, product, name):
    product["name"] = name
    site.run("backfill_products")


@pytest.mark.parametrize("syncs_first", [True, False])
def test_a_name_in_the_catalogues_history_links(site, shop, syncs_first):
    product = next(iter(shop.products.values()))
    steps = [
        lambda: [rename(site, product, name) for name in ("Antigo", "Novo")],
        lambda: [export(site, sell(shop, product, name, day)) for day, name in enumerate(("Antigo", "Novo"), 1)],
    ]
    for step in steps if syncs_first else steps[::-1]:
        step()
    assert site.column("SELECT product_id FROM sales") == [product["id"]] * 2


@pytest.mark.parametrize("order", list(permutations(["old", "new", "export"])), ids="-".join)
def test_the_name_on_an_earlier_sale_links(site, shop, order):
    product = next(iter(shop.products.values()))
    steps = {
        "old": lambda: site.load(sell(shop, product, "Antigo", 1)),
        "export": lambda: export(site, sell(shop, product, "Antigo", 2)),
        "new": lambda: site.load(sell(shop, product, "Novo", 3)),
    }
    for name in order:
        steps[name]()
    assert site.column("SELECT product_id FROM sales") == [product["id"]] * 3


def test_a_name_that_two_products_have_had_stays_unlinked(site, shop):
    one, other = shop.products.values()
    for product, name in ((one, "Curso"), (one, "Curso antigo"), (other, "Curso")):
        rename(site, product, name)
    export(site, sell(shop, one, "Curso", 1))
    assert site.one("SELECT product_id FROM sales") is None


def test_a_sync_that_brings_only_sales_links_their_old_name(site, shop):
    product = next(iter(shop.products.values()))
    site.sync(only="products")
    export(site, sell(shop, product, "Antigo", 1) | {"reference": "only-in-the-file"})
    site.sync(only="sales")
    assert site.count("sales", "product_id IS NULL") == 0
