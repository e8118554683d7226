"""`verify` names each difference, and the command that repairs it."""

import shlex
from datetime import timedelta

import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.schema import metadata

pytestmark = pytest.mark.databases("either")


def test_verify_names_each_difference_and_prints_a_command_that_repairs_it(site, kiwify, cli):
    kiwify.add_sales(300, days=20)
    site.sync()
    assert cli(site, "verify", "--full").code == 0
    product, missing, edited = next(iter(kiwify.products)), *list(kiwify.sales.entries)[:2]
    site.execute(f"UPDATE products SET name = 'Errado' WHERE id = '{product}'")
    site.execute(f"DELETE FROM sales WHERE id = '{missing}'")
    site.execute(f"UPDATE sales SET fee_cents = 1 WHERE id = '{edited}'")
    before, counted, full = site.snapshot(metadata.tables), cli(site, "verify"), cli(site, "verify", "--full")
    assert (counted.code, full.code, site.snapshot(before)) == (3, 3, before)
    assert f"different products {product} name: database Errado, API Curso" in counted.out
    assert f"missing sales {missing}" in counted.out
    assert "since the last sync" in " ".join(counted.out.split())
    assert f"different sales {edited} fee_cents: database 1," in full.out
    for line in full.out.partition("To repair:\n")[2].splitlines():
        assert cli(site, *shlex.split(line)[1:]).code == 0
    assert cli(site, "verify", "--full").code == 0


@pytest.mark.parametrize("flags", [[], ["--full"]])
def test_verify_names_extra_records(site, kiwify, cli, flags):
    kiwify.add_sales(300, days=20)
    site.sync()
    product, sale = kiwify.products.popitem()[0], next(iter(kiwify.sales.entries))
    kiwify.sales.remove(sale)
    result = cli(site, "verify", "--json", *flags)
    roots = {
        (item["kind"], item["row_id"])
        for item in result.json()["differences"]
        if item["table"] in ("products", "sales")
    }
    assert (result.code, roots) == (3, {("extra", product), ("extra", sale)})


@pytest.mark.parametrize("flags", [[], ["--full"]])
def test_verify_names_a_delivered_sale_that_the_api_never_lists(site, kiwify, cli, flags):
    kiwify.add_sales(300, days=20)
    site.sync()
    ghost, recent, unsynced = (kiwify.add_sale(site.clock.now() - timedelta(minutes=age)) for age in (90, 5, 95))
    site.load(*(orders.webhook(sale, kiwify.store_id) for sale in (ghost, recent, unsynced)))
    for sale in (ghost, recent):
        kiwify.sales.remove(sale["id"])
    found = cli(site, "verify", "--json", *flags).json()["differences"]
    assert [item["row_id"] for item in found if item["kind"] == "extra"] == [ghost["id"]]
    site.sync()
    assert cli(site, "verify", *flags).code == 3
    (repair,) = cli(site, "verify", "--json", *flags).json()["repair"]
    assert (repair, cli(site, *repair.split()[1:]).code) == (f"kiwisync remove-sale {ghost['id']} --account kiwify", 0)
    site.run("replay")
    assert cli(site, "verify", *flags).code == 0


def test_verify_says_when_it_only_counted_the_sales(lite, cli):
    lite.add(Kiwify)
    lite.sync()
    said = ["only counted" in cli(lite, "verify", *flags).out for flags in ([], ["--full"], ["--only", "products"])]
    assert said == [True, False, False]


def test_verify_says_where_a_webhook_overrules_the_api(site, kiwify, cli):
    sale = kiwify.add_sale(status="paid")
    site.sync()
    site.load(orders.webhook(sale | {"status": "refunded"}, kiwify.store_id))
    result = cli(site, "verify", "--full")
    assert (result.code, f"{sale['id']} is paid in the API" in result.err) == (3, True)
