"""`bi_catalog_changes` lists what a person did, once, in the same words on both databases."""

import pytest

from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.store.migrate import migrate
from kiwisync.store.views import files


def sync(site, columns="kind, item_name, action, field, old_value, new_value"):
    """Sync a day later, and return the changes that this adds."""
    query = f"SELECT changed_at, {columns} FROM bi_catalog_changes"
    before = site.rows(query)
    site.clock.advance(days=1)
    site.sync(only="products")
    return sorted((row[1:] for row in site.rows(query) if row not in before), key=repr)


def test_edits_of_a_kiwify_product(site):
    (course,) = site.add(Kiwify, 1).products.values()
    offer, batch = {"id": "o", "name": "Promo", "price": 4990, "active": True}, {"id": "b", "sold_tickets": 1}
    partner = {"account_id": "x", "percentage": 10, "legal_name": "Ana"}
    event = {"address": {"latitude": -8.05}, "start_date": "2030-01-01T12:00:00Z"}
    course.update(name="Curso", offers=[offer], event_batches=[batch], revenue_partners=[partner], event_settings=event)
    assert sync(site) == []

    offer.update(price=3900, active=False)
    batch.update(sold_tickets=2, updated_at="2030-01-01T00:00:00Z")
    partner.update(percentage=12.5, legal_name="Bia")
    event.update(address={"latitude": -9.0}, start_date="2030-01-02T09:30:00-03:00")
    assert sync(site) == [
        ("event", "Curso", "changed", "latitude", "-8.05", "-9"),
        ("event", "Curso", "changed", "start_date", "2030-01-01T12:00:00Z", "2030-01-02T12:30:00Z"),
        ("offer", "Promo", "changed", "active", "true", "false"),
        ("offer", "Promo", "changed", "price", "49.90", "39.00"),
        ("partner", "x", "changed", "percentage", "10", "12.5"),
    ]

    course["offers"] = [{"id": "n", "name": "New", "price": 1}]
    assert sync(site, "item_name, action") == [("New", "added"), ("Promo", "removed")]

    course["offers"].append(offer)
    assert sync(site, "item_name, action") == [("Promo", "restored")]

    course.update(currency="USD")
    offer.update(price=900)
    assert sync(site, "field, old_value, old_currency, new_value, currency") == [
        ("currency", "BRL", None, "USD", None),
        ("price", "39.00", "BRL", "9.00", "USD"),
    ]


@pytest.mark.databases("either")
@pytest.mark.parametrize("platform", [Kiwify, Chargefy, Recurrente, Selectwin])
def test_a_product_that_comes_or_goes_is_one_row(site, platform):
    upstream = site.add(platform, 2)
    known = set(upstream.products)
    assert sync(site) == []
    upstream.add_products(1)
    (new,) = upstream.products.keys() - known
    assert sync(site, "kind, item_id, action") == [("product", new, "added")]
    product = upstream.products.pop(new)
    assert sync(site, "kind, item_id, action") == [("product", new, "removed")]
    upstream.products[new] = product
    assert sync(site, "kind, item_id, action") == [("product", new, "restored")]


def test_a_variant_and_its_price_are_one_item(site):
    def load(*variants):
        site.clock.advance(days=1)
        site.load({"id": "prd_1", "name": "Shirt", "variants": list(variants)})

    small = {"id": "var_1", "name": "S", "primary": True, "enabled": True, "pricing": {"unitPrice": 1000}}
    tiered = {"id": "var_2", "name": "Bulk", "pricing": {"tiers": [{"unitPrice": 500}]}}
    load(small)
    site.execute("UPDATE sync_accounts SET catalogue_loaded_at = (SELECT max(first_seen_at) FROM prices)")
    load(small | {"enabled": False, "pricing": {"unitPrice": 1200}, "metadata": {"a": 1}}, tiered)
    load(tiered | {"pricing": {"tiers": [{"unitPrice": 450}]}})
    query = "SELECT kind, item_name, action, field, new_value FROM bi_catalog_changes ORDER BY changed_at, 2, 4"
    assert site.rows(query) == [
        ("variant", "Bulk", "added", None, None),
        ("variant", "S", "changed", "active", "false"),
        ("variant", "S", "changed", "metadata", None),
        ("variant", "S", "changed", "price", "12.00"),
        ("price", "Bulk, tier 1", "changed", "unit_price", "4.50"),
    ]


def test_an_account_fed_by_imports_has_additions_after_its_first_day(site):
    for name, hours in [("First file", 1), ("Second file", 48), ("Later", 0)]:
        site.load({"id": name.replace(" ", "-"), "name": name, "offers": []})
        site.clock.advance(hours=hours)
    assert site.rows("SELECT item_name, action FROM bi_catalog_changes") == [("Later", "added")]


def test_a_new_column_shows_with_no_change_to_the_view(lite, monkeypatch):
    for name in ("A", "B"):
        lite.load({"id": "p", "offers": [{"id": "o", "name": name}]})
    lite.execute("ALTER TABLE offers_history ADD COLUMN floor_cents BIGINT")
    lite.execute("UPDATE offers_history SET floor_cents = 150 WHERE valid_to IS NULL")
    monkeypatch.setitem(files._CONSTANTS["catalogue"]["offers"], "floor_cents", "integer")
    migrate(lite.database)
    assert lite.one("SELECT new_value FROM bi_catalog_changes WHERE field = 'floor'") == "1.50"
