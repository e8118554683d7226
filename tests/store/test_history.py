"""The history tables show the catalogue as it was after any run."""

from itertools import pairwise

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.store.migrate import migrate
from kiwisync.store.schema.history import HISTORIES
from tests import releases
from tests.support.shops import first
from tests.support.truth import plain

pytestmark = pytest.mark.databases("either")

TABLES = [table.name for table in HISTORIES.values()]
STEPS = ("add", "remove", "return", "reprice", "drop link", "add offer", "edit by hand", "replay")


def sync(site, **options):
    return site.sync(only="products", allow_mass_delete=True, **options)


def content(row):
    return repr({key: value for key, value in row.items() if key not in ("valid_from", "valid_to")})


def live(site):
    def rows(name):
        names = ", ".join(f'"{key}"' for key in HISTORIES[name].c.keys()[:-2])
        return site.dicts(f"SELECT {names} FROM {name} WHERE deleted_at IS NULL")

    return {name: sorted(map(content, rows(name))) for name in HISTORIES}


def as_of(site, moment):
    def holds(row):
        return plain(row["valid_from"]) <= moment and (row["valid_to"] is None or moment < plain(row["valid_to"]))

    return {
        name: sorted(map(content, filter(holds, site.dicts(f"SELECT * FROM {name}_history")))) for name in HISTORIES
    }


def prices(site, product):
    return site.column(f"SELECT price_cents FROM products_history WHERE id = '{product['id']}' ORDER BY valid_from")


def loaded_at(site):
    return plain(site.one("SELECT catalogue_loaded_at FROM sync_accounts"))


@pytest.fixture
def product(site):
    """This is one of two Kiwify products that have been synced. It costs 100 cents."""
    product = first(site.add(Kiwify, 2))
    product["price"] = 100
    sync(site)
    return product


@settings(max_examples=5)
@given(runs=st.lists(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 5)), max_size=3), max_size=5))
@example(runs=[[(step, 0)] for step in ("reprice", "drop link", "remove", "return", "add offer", "edit by hand")])
def test_the_history_as_of_each_run_equals_the_tables_after_it_and_can_be_rebuilt(new_site, engine, runs):
    with new_site(engine) as site:
        kiwify, removed, seen = site.add(Kiwify, 4), [], {}
        for steps in [[], *runs]:
            for step, number in steps:
                product = list(kiwify.products.values())[number % len(kiwify.products)]
                if step == "add":
                    kiwify.add_products(1)
                elif step == "remove" and len(kiwify.products) > 1:
                    removed.append(kiwify.products.pop(product["id"]))
                elif step == "return" and removed:
                    kiwify.products[removed[-1]["id"]] = removed[-1]
                elif step == "reprice":
                    product["price"] = number * 100
                elif step == "drop link":
                    product["links"] = product["links"][1:]
                elif step == "add offer":
                    product["offers"].append({"id": f"o{number}", "name": "X", "price": len(seen), "active": True})
                elif step == "edit by hand":
                    site.execute("UPDATE links SET status = 'mine' WHERE deleted_at IS NULL")
                elif step == "replay":
                    site.run("replay")
            site.clock.advance(hours=1)
            sync(site)
            seen[site.clock.now()] = live(site)
        assert {moment: as_of(site, moment) for moment in seen} == seen

        if not any(step == "edit by hand" for steps in runs for step, _ in steps):
            written = site.snapshot(TABLES)
            upgrade_again(site)
            assert site.snapshot(TABLES) == written


def upgrade_again(site):
    """Take the history away, and let its migration rebuild it."""
    cascade = "" if site.is_sqlite else " CASCADE"
    if site.is_sqlite:
        for view in site.column("SELECT name FROM sqlite_master WHERE type = 'view'"):
            site.execute(f"DROP VIEW {view}")
    for name in TABLES:
        site.execute(f"DROP TABLE {name}{cascade}")
    site.execute(f"ALTER TABLE sync_accounts DROP COLUMN catalogue_loaded_at{cascade}")
    site.execute("UPDATE kiwisync_version SET version_num = '0010'")
    migrate(site.database, "0011", by_hand=True)


def test_a_product_and_its_children_go_and_return_at_the_same_instant(site, product):
    products = site.upstreams["kiwify"].products
    del products[product["id"]]
    sync(site)
    products[product["id"]] = product
    sync(site)
    spans = "SELECT DISTINCT valid_from, valid_to FROM {}_history WHERE {} = '{}' ORDER BY 1"
    own = site.rows(spans.format("products", "id", product["id"]))
    assert len(own) == 2
    assert site.rows(spans.format("links", "product_id", product["id"])) == own


def test_nothing_new_a_replay_and_repairs_leave_the_history_as_it_is(site, product):
    before = site.snapshot(TABLES)
    for repair in (lambda: sync(site), lambda: site.run("replay")):
        repair()
        site.execute("UPDATE products SET price_cents = 1")
        site.execute("DELETE FROM links")
        assert repair().updated > 0
    site.execute("UPDATE products SET deleted_at = changed_at")
    sync(site)
    assert site.snapshot(TABLES) == before


def test_a_value_that_a_replay_corrects_amends_the_current_version(site, product):
    for table in ("products", "products_history"):
        site.execute(f"UPDATE {table} SET price_cents = 1")
    site.run("replay")
    assert prices(site, product) == [100]


def test_a_set_aside_product_that_a_replay_can_read_keeps_the_earlier_version(site, product):
    product["price"] = "unreadable"
    sync(site)
    site.execute("""UPDATE sync_problems SET payload = replace(payload, '"unreadable"', '200')""")
    site.run("replay")
    assert prices(site, product) == [100, 200]


def test_a_counter_of_sales_makes_no_version(site):
    product = first(site.add(Selectwin, 1))
    sync(site)
    product["salesQty"] = 777
    sync(site)
    assert site.column("SELECT sales_qty FROM products_history") == [777]


def test_a_clock_that_went_back_makes_no_overlap(site, product):
    products = site.upstreams["kiwify"].products
    for price in (200, None, 300):
        site.clock.advance(days=-3)
        product["price"] = price
        products[product["id"]] = product
        if price is None:
            del products[product["id"]]
        sync(site)
    spans = site.rows(f"SELECT valid_from, valid_to FROM products_history WHERE id = '{product['id']}' ORDER BY 1")
    assert prices(site, product) == [100, 200, 300]
    assert all(start < end <= following for (start, end), (following, _) in pairwise(spans))


def test_what_an_older_release_wrote_gets_its_version_at_the_next_sync(site, product):
    products = site.upstreams["kiwify"].products
    _, gone = products
    del products[gone]
    product["price"] = 200
    site.execute(f"UPDATE products SET price_cents = 200 WHERE id = '{product['id']}'")
    site.execute(f"UPDATE products SET deleted_at = changed_at WHERE id = '{gone}'")
    sync(site)
    assert prices(site, product) == [100, 200]
    assert as_of(site, site.clock.now()) == live(site)


def test_the_first_load_ends_once_a_whole_listing_is_stored(site):
    kiwify = site.add(Kiwify, 30)
    site.load(first(kiwify))
    site.sync_until(kiwify, 4, only="products")
    assert loaded_at(site) is None
    sync(site)
    (added,) = kiwify.add_products(1)
    sync(site)
    starts = site.rows("SELECT id, valid_from FROM products_history")
    assert [key for key, start in starts if plain(start) > loaded_at(site)] == [added["id"]]


@pytest.mark.parametrize("pruned", [False, True])
def test_the_upgrade_tells_the_first_load_from_a_later_addition(site, product, pruned):
    site.clock.advance(days=1)
    (added,) = site.upstreams["kiwify"].add_products(1)
    sync(site)
    if pruned:
        site.execute("DELETE FROM sync_runs WHERE id = 1")
    upgrade_again(site)
    starts = site.rows("SELECT id, valid_from FROM products_history")
    assert [key for key, start in starts if plain(start) > loaded_at(site)] == [added["id"]]


@pytest.mark.parametrize("dump", ["0002", "0009/complete"])
def test_the_upgrade_of_a_release_rebuilds_every_change_and_its_remap_adds_none(empty_site, cli, dump):
    site = empty_site
    releases.load_dump(site, dump)
    changes = [it for it in site.dicts("SELECT * FROM sync_changes") if it["table_name"] == "products"]
    assert cli(site, "migrate").code == 0
    assert as_of(site, site.clock.now()) == live(site)
    versions = site.dicts("SELECT * FROM products_history")
    assert len(versions) == site.count("products") + len(
        {(it["row_id"], it["changed_at"]) for it in changes if it["action"] != "delete"}
    )
    repriced = [it for it in changes if it["field"] == "price_cents" and it["action"] == "update"]
    assert repriced
    for change in repriced:
        for edge, value in (("valid_to", "old_value"), ("valid_from", "new_value")):
            found = [it for it in versions if it["id"] == change["row_id"] and it[edge] == change["changed_at"]]
            assert [str(it["price_cents"]) for it in found] == [change[value]]
