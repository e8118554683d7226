"""A summary speaks of products and sales, and names the sales that no view counts."""

import json

import pytest
import sqlalchemy as sa

from kiwisync.model import statuses
from kiwisync.simulator import orders
from kiwisync.store.state import problems

pytestmark = pytest.mark.databases("either")


def counts(inserted=0, updated=0, deleted=0, unchanged=0):
    return {"inserted": inserted, "updated": updated, "deleted": deleted, "unchanged": unchanged}


def test_a_sale_counts_once_whatever_its_rows_and_however_often_it_is_read(site, kiwify, cli):
    kiwify.add_sales(1100, days=20)
    refunded = [kiwify.add_sale(status="paid") for _ in range(2)]
    assert "kiwify sales: ok; 1,102 new sales; " in cli(site, "sync", "--dry-run").out
    (run,) = cli(site, "sync", "--only", "sales", "--json").json()["runs"]
    assert run["records"] == {"sales": counts(inserted=1102)}
    assert run["inserted"] == sum(map(site.count, ("sales", "buyers", "sale_splits", "sale_returns")))
    site.execute(f"UPDATE sales SET fee_cents = 1 WHERE id = '{refunded[0]['id']}'")
    site.execute(f"DELETE FROM buyers WHERE id = '{refunded[1]['id']}'")
    kiwify.add_sale()
    assert "kiwify sales: ok; 1 new sale, 2 changed; " in cli(site, "backfill", "sales").out


def test_an_idle_sync_never_counts_more_sales_than_there_are(site, kiwify):
    kiwify.add_sales(4, days=1)
    site.sync(only="sales")
    idle = site.sync(only="sales").runs[0].records
    assert idle in [{"sales": counts(unchanged=number)} for number in range(5)]


def test_a_product_has_changed_if_any_child_has(site, kiwify, cli):
    assert site.sync(only="products").runs[0].records == {"products": counts(inserted=5)}
    kiwify.products.popitem()
    next(iter(kiwify.products.values()))["links"].pop()
    assert "ok; 1 product changed, 1 deleted, 3 unchanged; " in cli(site, "sync", "--only", "products").out


def test_an_import_counts_sales_subscriptions_and_carts(site, kiwify, cli):
    club, now = list(kiwify.products.values())[1], site.clock.now()
    state = orders.subscription("sub-1", club["subscriptions"][0], now, now, "active")
    sales = [kiwify.add_sale(status="paid") for _ in range(2)]
    hooks = [orders.webhook(sale, kiwify.store_id, None, state) for sale in sales]
    cart = orders.abandoned_cart(kiwify.random, club, kiwify.store_id, now, 1)
    (site.folder / "saved.json").write_text(json.dumps([*sales, *hooks, cart]))
    assert "ok; 2 new sales; 1 new subscription; 1 new cart; " in cli(site, "import", "saved.json").out


def test_a_status_that_no_view_counts_is_named_until_no_live_sale_has_it(site, kiwify, cli):
    odd = [kiwify.add_sale(status="paid") | {"status": status} for status in ("settled", "settled", None)]
    for sale in odd:
        kiwify.sales.put(sale)
    kiwify.add_sale(status="paid")
    (site.folder / "saved.json").write_text(json.dumps(kiwify.add_sale(status="refused")))
    for command in ("sync", "sync", "backfill sales", "import saved.json", "replay", "status --problems"):
        result = cli(site, *command.split())
        said = result.out + result.err
        assert (result.code, said.count("No view counts")) == (0, 2), command
        assert ('2 sales with the status "settled"' in said, "1 sale with no status" in said) == (True, True)
    cli(site, "report")
    assert "2 sales with the status &#34;settled&#34;" in (site.folder / "kiwisync-report.html").read_text("utf-8")
    cli(site, "remove-sale", *(sale["id"] for sale in odd))
    assert cli(site, "status", "--json").json()["problems"] == []


def test_the_known_statuses_are_those_that_the_views_count(site, kiwify):
    site.load(*(kiwify.add_sale() | {"status": status} for status in (*statuses.KNOWN, "settled")))
    kinds = "paid_sales + refused_sales + waiting_sales + refund_requests + refunds + chargebacks"
    kinds += " + disputed_sales + canceled_sales"
    assert site.one(f"SELECT sum({kinds}) FROM bi_daily_sales") == len(statuses.KNOWN)
    with site.database.read() as connection:
        assert [found.record_id for found in problems.unknown_statuses(connection, "kiwify")] == ["settled"]


@pytest.mark.databases("both")
def test_the_search_for_unknown_statuses_reads_only_its_index(site, kiwify):
    site.load(*(kiwify.add_sale() for _ in range(300)))
    sent = []
    with site.database.read() as connection:
        sa.event.listen(connection, "before_cursor_execute", lambda *call: sent.append(call[2:4]))
        problems.unknown_statuses(connection, "kiwify")
        ((query, parameters),) = [it for it in sent if "FROM sales" in it[0]]
        plan = connection.exec_driver_sql(f"EXPLAIN {'QUERY PLAN' * site.is_sqlite} {query}", parameters).all()
    assert "sales_of_unknown_status" in str(plan)
