"""One order is one sale, whether an export, a webhook or the API tells of it first."""

from datetime import timedelta
from itertools import permutations

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator import exports, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.sheets import bring, sales_rows
from tests.support.truth import differences, repeated_history

pytestmark = pytest.mark.databases("either")

TABLES = ["sales", "buyers", "sale_splits"]
REVENUE = "SELECT count(*), round(sum(net_amount) * 100) FROM bi_sales WHERE outcome = 'paid'"


def all_sales(kiwify):
    return [kiwify.sales.get(key) for key in kiwify.sales.entries]


def revenue(kiwify):
    paid = [sale["net_amount"] for sale in all_sales(kiwify) if sale["status"] == "paid"]
    return len(paid), sum(paid)


def one_sale(site, kiwify, **details):
    sale = kiwify.add_sale(site.clock.now() - timedelta(days=5), **{"status": "paid", **details})
    return sale, exports.sale(sale, site.clock.now() - timedelta(days=5))


def test_every_order_of_export_webhook_and_api_gives_the_same_rows(new_site, engine):
    with new_site(engine) as site:
        kiwify = site.add(Kiwify, 5, sales_since="2025-01-01")
        kiwify.add_sales(25, days=60)
        steps = {
            "export": lambda: bring(site, [row | {"Coupon Code": "DEZ"} for row in sales_rows(kiwify)]),
            "webhook": lambda: site.load(*(orders.webhook(sale, kiwify.store_id) for sale in all_sales(kiwify))).runs[
                0
            ],
            "api": lambda: site.sync(only="sales").runs[0],
        }
        ends = []
        for order in permutations(steps):
            for table in (*TABLES, "sale_returns", "sync_payloads", "sync_deliveries", "sync_state", "sync_changes"):
                site.execute(f"DELETE FROM {table}")
            for name in order:
                assert (steps[name]().outcome, site.count("sales"), site.one(REVENUE)) == ("ok", 25, revenue(kiwify))
            before = site.snapshot()
            assert [steps[name]().updated for name in order] + [site.run("replay").updated] == [0] * 4
            assert (site.snapshot(), differences(site, streams=["sales"]), repeated_history(site)) == (before, [], [])
            ends.append(site.snapshot(TABLES, audit=False))
        assert ends == [ends[0]] * 6
        assert site.count("sales", "coupon_code = 'DEZ' AND confirmed") == 25


def test_an_export_alone_gives_the_amounts_the_splits_and_the_days_of_the_api(site, kiwify):
    kiwify.add_sales(60, days=60)
    bring(site, sales_rows(kiwify))
    columns = "reference, outcome, sale_date, payment_method, card_type, charge_amount, fee, affiliate_amount"
    query = f"SELECT {columns}, partner_amount, net_amount, currency, utm_source, customer_key FROM bi_sales ORDER BY 1"
    exported, first_seen = site.rows(query), site.column("SELECT DISTINCT first_seen_at FROM sales")
    assert "id" in [change.field for change in site.sync(only="sales", dry_run=True).runs[0].changes]
    assert site.sync(only="sales").runs[0].records["sales"] == {
        "inserted": 0,
        "updated": 60,
        "deleted": 0,
        "unchanged": 0,
    }
    assert (site.rows(query), site.column("SELECT DISTINCT first_seen_at FROM sales")) == (exported, first_seen)
    assert site.count("sync_changes", "field = 'id' AND old_value LIKE 'export-%' AND new_value = record_id") == 60


def test_the_api_wins_and_a_newer_file_updates_what_only_exports_have(site, kiwify):
    sale, old = one_sale(site, kiwify)
    site.sync()
    released = {"Status do recebimento": "paid", "Data de Depósito": old["Data de liberação estimada"]}
    new = old | released | {"Valor líquido": "1.00", "ID Nota fiscal": "77", "Status Nota fiscal": "issued"}
    query = "SELECT net_amount_cents, funds_status, invoice_status FROM sales"
    bring(site, [old | {"Status Nota fiscal": "issue_pending"}])
    assert site.one(query) == (sale["net_amount"], "waiting", "issue_pending")
    for row in (new, old | {"Status Nota fiscal": "issue_pending"}):
        bring(site, [row])
        assert site.one(query) == (sale["net_amount"], "paid", "issued")
    bring(site, [new | {"Status Nota fiscal": "canceled"}])
    assert site.one(query)[2] == "canceled"


def test_a_refund_in_a_newer_file_counts_and_an_older_file_does_not_undo_it(site, kiwify):
    sale, old = one_sale(site, kiwify)
    site.sync()
    for row in (exports.sale(kiwify.set_status(sale["id"], "refunded"), site.clock.now()), old):
        bring(site, [row])
        assert site.column("SELECT movement FROM bi_money_movements ORDER BY 1") == ["refund", "sale"]


def test_sales_that_only_an_export_has_upset_no_count(site, kiwify, cli):
    kiwify.add_sales(20, days=60)
    rows = sales_rows(kiwify)
    kiwify.sales.remove(next(iter(kiwify.sales.entries)))
    bring(site, rows)
    assert [cli(site, "sync").code for _ in range(2)] == [0, 0]
    verified = cli(site, "verify", "--full")
    assert (verified.code, "the 1 sale that only an export" in verified.err, site.count("sales")) == (0, True, 20)


@pytest.mark.parametrize("order", [1, -1])
def test_a_relayed_event_has_no_reference_and_is_still_the_same_sale(site, kiwify, order):
    sale, row = one_sale(site, kiwify)
    for step in [lambda: site.load(orders.normalized(sale)), lambda: bring(site, [row])][::order]:
        step()
    assert site.one("SELECT id, net_amount_cents FROM sales") == (sale["id"], sale["net_amount"])


def test_two_rows_that_nothing_could_pair_become_one_when_the_api_comes(site, kiwify):
    sale, row = one_sale(site, kiwify, status="waiting_payment")
    site.load(orders.normalized(sale))
    bring(site, [row | {"Coupon Code": "DEZ"}])
    site.sync()
    assert (site.one("SELECT id, coupon_code FROM sales"), differences(site)) == ((sale["id"], "DEZ"), [])


def test_a_co_producers_export_does_not_count_the_producers_sale_again(site, kiwify):
    _, row = one_sale(site, kiwify)
    site.sync()
    site.add(Kiwify, name="socia")
    bring(site, [row | {"Tipo": "coproducer"}], account="socia")
    assert site.column("SELECT account FROM bi_sales WHERE NOT is_duplicate") == ["kiwify"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_product_is_linked_by_a_name_that_only_it_has(site, kiwify, order):
    one, two, three, *_ = kiwify.products.values()
    one["name"], two["name"], three["name"] = "Único", "Gêmeo", "Gêmeo"
    rows = [one_sale(site, kiwify)[1] | {"Produto": name} for name in (" único ", "Gêmeo", "Outro")]
    for step in [lambda: site.sync(only="products"), lambda: bring(site, rows)][::order]:
        step()
    assert site.run("replay").updated == 0
    linked = dict(site.rows("SELECT product_name, product_id FROM bi_product_sales"))
    assert linked == {"Único": one["id"], "Gêmeo": None, "Outro": None}


def test_the_versions_of_2023_and_in_older_portuguese(site):
    english = (
        "Order Id,Status,Product,Customer Email,Customer CPF,Your Commision Amount,Kiwify Fee,Pagamento,Creation Date\n"
        "aB3dE5f,paid,Curso,ana@example.com,00011122200,86.03,10.97,visa,28/02/2023 23:30:05"
    )
    older = (
        "ID da venda,Status,Cliente Email,CPF,Moeda,Valor líquido,Total com acréscimo,Data de Criação\n"
        "zY9xW8v,paid,eva@example.com,00011122200,USD,13.6,17.22,28/02/2024 10:00:00"
    )
    assert [bring(site, text).outcome for text in (english, older)] == ["ok", "ok"]
    query = "SELECT CAST(sale_date AS TEXT), net_amount * 100, currency, charge_amount, affiliate_amount FROM bi_sales"
    # Neither file says what an affiliate got, nor the second in which currency the buyer paid.
    assert sorted(site.rows(query)) == [
        ("2023-02-28", 8603, "BRL", None, None),
        ("2024-02-28", 1360, "USD", None, None),
    ]
    assert site.column("SELECT DISTINCT cpf FROM buyers") == ["00011122200"]


@pytest.mark.parametrize("cart_id", [None, "outroidentificador"])
def test_a_cart_counts_once_whether_or_not_its_webhook_had_the_same_id(site, kiwify, cart_id):
    product = next(iter(kiwify.products.values()))
    cart = orders.abandoned_cart(kiwify.random, product, kiwify.store_id, site.clock.now() - timedelta(days=6), 7)
    bring(site, [exports.cart(cart | {"id": cart_id or cart["id"]})])
    bring(site, [one_sale(site, kiwify, product=product, buyer=7)[1]])
    assert site.one("SELECT checkout_link FROM abandoned_carts") == cart["checkout_link"]
    assert site.one("SELECT recovered FROM bi_carts")
    site.load(cart)
    assert site.one("SELECT id FROM bi_carts") == cart["id"]


@pytest.mark.parametrize("how", ["forget", "store none"])
def test_no_export_leaves_a_trace_of_a_buyer_who_must_not_be_stored(site, kiwify, how):
    club, now = list(kiwify.products.values())[1], site.clock.now()
    sale, row = one_sale(site, kiwify, product=club, plan=club["subscriptions"][0], buyer=123456)
    cart, customer = orders.abandoned_cart(kiwify.random, club, kiwify.store_id, now, 123456), sale["customer"]
    row |= {"Tracking sck": customer["email"], "Minha coluna": f"falar com {customer['name']}"}
    files = [
        exports.as_csv([row, row | {"ID da venda": "ruim000", "Valor líquido": "?"}])
        + "\n"
        + ",".join([*row.values()] * 2),
        [exports.cart(cart)],
        [exports.subscription([sale], now + timedelta(days=25), canceled_at=now)],
    ]
    site.general["personal_data"] = how == "forget"
    for _ in range(2):
        for content in files:
            bring(site, content)
        site.sync()
        if how == "forget" and site.count("buyers"):
            assert forget_buyer(site.database, customer["email"], now) == 3
        site.run("replay")
        assert "123456" not in site.everything()
        assert [site.count(view) for view in ("bi_sales", "bi_carts", "bi_subscriptions")] == [1, 1, 1]
        assert site.one("SELECT source, state FROM bi_subscriptions") == ("export", "canceled")
