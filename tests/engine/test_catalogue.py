"""Kiwify's catalogue, end to end."""

import copy
import json
import signal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiwisync.errors import BusyError, CredentialsError, UsageError
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.upstream import Response
from tests.support.shops import first
from tests.support.site import wait_until
from tests.support.truth import differences, repeated_history

pytestmark = pytest.mark.databases("either")

LIVE = "deleted_at IS NULL"


def sync(site, **options):
    return site.sync(only="products", **options).runs[0]


def details(upstream):
    """The products read since the last call."""
    read = [request.path.split("/")[2] for request in upstream.requests if request.path.startswith("/products/")]
    upstream.requests.clear()
    return read


def test_only_the_changed_row_moves_and_its_history_has_both_values(site, kiwify):
    sync(site)
    offer = first(kiwify)["offers"][0]
    old, offer["price"] = offer["price"], 123
    run = sync(site)
    assert (run.inserted, run.updated, run.deleted) == (0, 1, 0)
    change = site.one("SELECT run_id, table_name, row_id, action, field, old_value, new_value FROM sync_changes")
    assert change == (2, "offers", offer["id"], "update", "price_cents", str(old), "123")
    assert site.column("SELECT id FROM offers WHERE changed_at > first_seen_at") == [offer["id"]]
    assert site.count("products", "changed_at > first_seen_at") == 0


def test_the_order_of_a_child_list_means_nothing(site, kiwify):
    partners = first(kiwify)["revenue_partners"]
    partners += [partners[0] | {"percentage": 5}, partners[0] | {"start_date": "2020-01-01T00:00:00Z"}, partners[0]]
    sync(site)
    assert site.count("revenue_partners", f"product_id = '{first(kiwify)['id']}'") == 3
    before = site.snapshot()
    for product in kiwify.products.values():
        for value in product.values():
            if isinstance(value, list):
                value.reverse()
    sync(site)
    assert site.snapshot() == before


def test_one_link_can_be_offered_by_the_bumps_of_many_products(site):
    kiwify = site.add(Kiwify, 12)
    sync(site)
    link = first(kiwify)["links"][0]["id"]
    assert site.count("bumps", f"link_id = '{link}'") == 4
    assert site.column(f"SELECT product_id FROM links WHERE id = '{link}'") == [first(kiwify)["id"]]


def test_a_missing_or_null_list_is_kept_and_an_empty_one_is_emptied(site, kiwify):
    sync(site)
    product = first(kiwify)
    del product["offers"]
    product |= {"links": None, "revenue_partners": []}
    assert sync(site).deleted == 1
    assert site.count("revenue_partners", f"product_id = '{product['id']}' AND {LIVE}") == 0


def test_a_re_read_repairs_rows_that_someone_edited_or_removed(site, kiwify):
    sync(site)
    site.execute("UPDATE offers SET price_cents = 1")
    site.execute("UPDATE links SET deleted_at = changed_at")
    site.execute("DELETE FROM subscriptions")
    site.execute("DELETE FROM products WHERE type = 'event'")
    if site.is_sqlite:
        site.execute("UPDATE products SET created_at = 'yesterday', affiliate_enabled = 'yes'")
    sync(site)
    assert differences(site, streams=["products"]) == []


def test_a_returning_product_brings_back_the_children_that_left_with_it(site, kiwify):
    sync(site)
    product = first(kiwify)
    product["offers"].pop()
    sync(site)
    del kiwify.products[product["id"]]
    sync(site)
    kiwify.products[product["id"]] = product | {"offers": None}
    sync(site)
    assert site.column(f"SELECT id FROM offers WHERE product_id = '{product['id']}' AND {LIVE}") == [
        product["offers"][0]["id"]
    ]


def test_a_product_that_the_list_lacks_but_that_can_be_read_is_not_deleted(site, kiwify):
    sync(site)
    empty = Response(200, {"pagination": {"count": 0}, "data": []})
    kiwify.intercept = lambda request: empty if request.path == "/products" else None
    first(kiwify)["name"] = "Novo nome"
    run = sync(site)
    assert (run.deleted, run.updated) == (0, 1)


def test_a_proxys_404_page_is_no_proof_of_deletion(site, kiwify):
    sync(site)
    product = kiwify.products.pop(first(kiwify)["id"])
    kiwify.fail(Response(404, b"<html>", {"Content-Type": "text/html"}), path=product["id"])
    run = sync(site)
    assert (run.deleted, run.outcome) == (0, "attention")
    assert sync(site).deleted > 0
    assert site.open_problems() == []


@pytest.mark.parametrize(("total", "gone", "withheld"), [(1, 1, True), (12, 7, True), (12, 6, False), (6, 5, False)])
def test_a_mass_deletion_waits_for_permission(site, total, gone, withheld):
    kiwify = site.add(Kiwify, total)
    sync(site)
    for product_id in list(kiwify.products)[:gone]:
        del kiwify.products[product_id]
    for _ in range(2):
        assert sync(site).outcome == ("attention" if withheld else "ok")
        assert site.count("products", LIVE) == (total if withheld else total - gone)
    assert sync(site, allow_mass_delete=True).outcome == "ok"
    assert (site.count("products", LIVE), site.open_problems()) == (total - gone, [])


def test_stopping_early_does_not_let_a_mass_deletion_through_in_pieces(site):
    kiwify = site.add(Kiwify, 60)
    sync(site)
    kiwify.products.clear()
    site.sync_until(kiwify, 6, only="products")
    assert site.count("products", LIVE) == 60


def test_withheld_deletions_are_reported_and_starve_no_live_product_when_runs_stop_early(lite):
    kiwify = lite.add(Kiwify, 60)
    sync(lite)
    for _ in range(40):
        kiwify.products.popitem()
    first(kiwify)["offers"][0]["price"] = 1
    runs = [lite.sync_until(kiwify, 22, only="products") for _ in range(4)]
    assert (runs[-1].needs_attention, lite.count("offers", "price_cents = 1"), lite.count("products", LIVE)) == (
        True,
        1,
        60,
    )


def test_pages_smaller_than_asked_lose_nothing(site):
    site.add(Kiwify, 23).page_cap = 5
    assert sync(site).outcome == "ok"
    assert site.count("products") == 23


@pytest.mark.parametrize("trouble", ["repeat", "shift"])
def test_a_repeated_page_or_shifting_products_lose_nothing(site, trouble):
    kiwify = site.add(Kiwify, 130)

    def second_page(request):
        if (request.query.get("page_number"), request.query.get("page_size")) == ("2", "100"):
            if trouble == "repeat":
                request.query["page_number"] = "1"
            elif len(kiwify.products) == 130:
                del kiwify.products[first(kiwify)["id"]]

    kiwify.intercept = second_page
    sync(site)
    assert differences(site, streams=["products"]) == []


def test_a_list_that_never_adds_up_deletes_nothing_and_says_so(site, kiwify):
    sync(site)
    del kiwify.products[first(kiwify)["id"]]
    kiwify.page_cap = 2
    kiwify.intercept = lambda request: request.query.update(page_number="1")
    run = sync(site)
    assert (run.outcome, run.deleted, site.open_problems()) == ("attention", 0, ["incomplete_listing"])
    kiwify.intercept = lambda request: None
    assert (sync(site).outcome, site.open_problems(), site.count("products", LIVE)) == ("ok", [], 4)


def test_max_age_skips_only_what_is_fresh_and_unchanged_in_the_list(site, kiwify):
    sync(site)
    details(kiwify)
    first(kiwify)["name"] = "Outro"
    (new,) = kiwify.add_products(1)
    sync(site, max_age="6h")
    assert set(details(kiwify)) == {first(kiwify)["id"], new["id"]}
    site.clock.advance(hours=7)
    sync(site, max_age="6h")
    assert len(details(kiwify)) == 6


def test_runs_that_are_stopped_take_turns_through_the_catalogue(site):
    kiwify = site.add(Kiwify, 90)
    for _ in range(2):  # new products first, and then the longest unchecked
        read = []
        for _ in range(3):
            site.sync_until(kiwify, 32, only="products")
            read += details(kiwify)
        assert set(read) == set(kiwify.products)
    assert "stopped" in site.column("SELECT outcome FROM sync_runs")


def test_unreadable_fields_bend_and_do_not_break(site, kiwify):
    product = first(kiwify)
    product |= {"price": "4990", "status": "archived", "created_at": "soon", "novelty": [1], "name": "a\0b\ud800"}
    product["offers"][0]["price"] = 4990.0
    body = json.dumps(product).encode()
    product["name"] = "listed"
    kiwify.fail(Response(200, body), path=product["id"])
    assert sync(site).outcome == "ok"
    stored = site.one(f"SELECT price_cents, status, created_at, name FROM products WHERE id = '{product['id']}'")
    assert stored == (4990, "archived", None, "a\ufffdb\ufffd")
    assert site.count("sync_payloads", "payload LIKE '%novelty%'") == 1
    assert site.open_problems() == ["unreadable_field"]
    product["created_at"] = None
    sync(site)
    assert site.open_problems() == []


def test_a_dry_run_prints_each_field_and_writes_nothing(site, kiwify, cli):
    sync(site)
    before = site.snapshot(["products", "offers", "sync_runs", "sync_checks", "sync_payloads", "sync_state"])
    old, first(kiwify)["price"] = first(kiwify)["price"], 5
    gone = first(kiwify)["offers"].pop()
    result = cli(site, "sync", "--dry-run")
    assert result.code == 0
    assert f"update products {first(kiwify)['id']} price_cents: {old} -> 5" in result.out
    assert f"delete offers {first(kiwify)['id']}/{gone['id']}" in result.out
    assert site.snapshot(before) == before


def test_a_dry_run_does_not_even_create_the_tables(empty_site, cli):
    empty_site.add(Kiwify, 2).add_sales(3, days=10)
    result = cli(empty_site, "sync", "--dry-run")
    assert (result.out.count("insert products"), result.out.count("insert sales")) == (2, 3)
    assert "no kiwisync tables" in cli(empty_site, "status").err


def test_backfill_reads_only_the_given_products_and_names_unknown_ones(site, kiwify, cli):
    unknown = "00000000-0000-4000-8000-00000000dead"
    result = cli(site, "backfill", "products", first(kiwify)["id"].upper(), unknown)
    assert (result.code, site.column("SELECT id FROM products")) == (3, [first(kiwify)["id"]])
    assert unknown in result.err
    assert (cli(site, "backfill", "products").code, site.count("products")) == (0, 5)


def test_backfill_checks_ids_before_any_request(site, kiwify, cli):
    result = cli(site, "backfill", "products", first(kiwify)["id"], "../oauth")
    assert (result.code, kiwify.requests) == (2, [])
    assert "'../oauth' is not a product id" in result.err


def test_the_run_log_has_the_counts_and_the_traffic(site, kiwify):
    kiwify.fail(503, path="/products/")
    kiwify.latency = (0.02, 0.02)
    run = sync(site)
    (row,) = site.dicts("SELECT * FROM sync_runs")
    assert (row["outcome"], row["rows_inserted"], row["retries"]) == ("ok", run.inserted, 1)
    assert json.loads(row["requests_by_status"]) == {"200": 7, "503": 1}
    assert row["latency_p95_ms"] >= row["latency_median_ms"] >= 20


def test_one_accounts_failure_does_not_stop_the_others(site, cli):
    site.add(Kiwify, 2, "loja", client_secret="wrong-secret")
    site.add(Kiwify, 3, "escola")
    result = cli(site, "sync", "--json")
    assert result.code == 1
    assert "`client_secret` of [accounts.loja]" in result.err
    assert {run["account"]: run["outcome"] for run in result.json()["runs"]} == {"loja": "failed", "escola": "ok"}
    assert differences(site, "escola") == []


def test_a_name_keeps_its_account_id(site, kiwify):
    site.options["kiwify"] = {"account_id": "mistyped"}
    with pytest.raises(CredentialsError, match="KIWIFY_ACCOUNT_ID"):
        sync(site)
    site.options["kiwify"] = {}
    sync(site)  # an id that the API never accepted was not remembered
    site.options["kiwify"] = {"account_id": "another"}
    with pytest.raises(UsageError, match="stands for the account id"):
        sync(site)
    site.upstreams, site.options = {"twin": kiwify}, {"twin": {}}
    with pytest.raises(UsageError, match="under the name kiwify"):
        sync(site)


def test_after_kill_9_the_next_run_starts_at_once_and_ends_with_the_same_data(empty_site):
    site = empty_site
    kiwify = site.add(Kiwify, 60)
    kiwify.fail("stall", path=first(kiwify)["id"])
    kiwify.add_sales(1500, days=200)
    process = site.spawn("sync")
    wait_until(lambda: len(kiwify.requests) > 20 and site.count("products"))
    process.kill()
    process.wait()
    assert 0 < site.count("products") < 60
    site.sync()
    assert (differences(site), site.count("sync_changes")) == ([], 0)
    assert site.column("SELECT outcome FROM sync_runs WHERE stream = 'products' ORDER BY id") == ["killed", "ok"]


@pytest.mark.databases("both")
def test_a_second_run_is_refused_and_sigterm_ends_the_first_cleanly(site, kiwify, cli):
    kiwify.fail("stall", path=first(kiwify)["id"])
    process = site.spawn("sync", "--only", "products")
    wait_until(lambda: site.count("products") == 4)
    site.add(Kiwify, 2, "other")
    result = cli(site, "sync")
    assert (result.code, site.count("products", "account = 'other'")) == (4, 2)
    assert "Another run holds the account kiwify" in result.err
    process.send_signal(signal.SIGTERM)
    assert process.wait(20) == 0
    assert site.one("SELECT outcome FROM sync_runs WHERE account = 'kiwify'") == "stopped"


def test_max_time_ends_a_run_with_exit_code_0(lite, cli):
    lite.add(Kiwify, 50, requests_per_minute="6")
    result = cli(lite, "sync", "--max-time", "0.5s", "--json")
    assert (result.code, [run["outcome"] for run in result.json()["runs"]]) == (0, ["stopped", "stopped"])


def test_a_run_that_lost_its_lock_writes_no_more(site, kiwify):
    take_over = "UPDATE sync_accounts SET holder = 'another run'"
    kiwify.intercept = lambda request: site.execute(take_over) if request.path == "/products" else None
    with pytest.raises(BusyError, match="took over"):
        sync(site)
    assert site.count("products") == 0


STEPS = ("add", "remove", "return", "reprice", "drop child", "add child", "refund", "sell", "sync", "interrupt")


@settings(max_examples=12)
@given(steps=st.lists(st.tuples(st.sampled_from(STEPS), st.integers(1, 12)), min_size=6, max_size=14))
def test_any_edits_syncs_and_interruptions_end_equal_to_the_upstream(new_site, engine, steps):
    with new_site(engine) as site:
        kiwify, removed = site.add(Kiwify, 4, sales_since=f"{site.clock.now().year - 1}-12-01"), []
        kiwify.add_sales(120, days=20)
        for step, number in steps:
            product = list(kiwify.products.values())[number % len(kiwify.products)]
            site.clock.advance(hours=number)
            if step == "add":
                kiwify.add_products(1)
            elif step == "remove" and len(kiwify.products) > 1:
                removed.append(kiwify.products.pop(product["id"]))
            elif step == "return" and removed:
                back = removed.pop()
                kiwify.products[back["id"]] = back
            elif step == "reprice":
                product["price"] = number * 100
            elif step == "drop child":
                product["links"] = product["links"][1:]
            elif step == "add child":
                product["offers"].append({"id": f"o{len(product['offers'])}", "name": "X", "price": 1, "active": True})
            elif step == "refund":
                kiwify.set_status(list(kiwify.sales.entries)[number], "refunded")
            elif step == "sell":
                kiwify.add_sale(product=copy.deepcopy(product))
            elif step == "sync":
                site.sync(allow_mass_delete=True)
            elif step == "interrupt":
                site.sync_until(kiwify, number)
        site.sync(allow_mass_delete=True)
        assert differences(site) + repeated_history(site) == []
        before = site.snapshot()
        site.sync()
        assert site.snapshot() == before


def test_a_backfill_of_ids_that_is_stopped_does_not_pass_for_done(lite):
    kiwify = lite.add(Kiwify, 60)
    (run,) = lite.sync_until(kiwify, 5, "backfill_products", ids=list(kiwify.products)).runs
    assert (run.outcome, lite.count("products") < 60) == ("attention", True)
    assert ["run this one again" in message for message in run.messages] == [True]


@pytest.mark.parametrize("stored", [True, False])
def test_a_product_that_the_seller_deletes_during_the_run_raises_no_alarm(site, kiwify, stored):
    if stored:
        site.sync(only="products")
    doomed = list(kiwify.products)[-1]
    kiwify.intercept = lambda request: None if doomed not in request.path else kiwify.products.pop(doomed) and None
    assert (site.sync(only="products").needs_attention, site.open_problems()) == (False, [])
    assert site.one("SELECT count(*), count(deleted_at) FROM products") == ((5, 1) if stored else (4, 0))
