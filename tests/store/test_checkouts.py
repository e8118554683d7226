"""A checkout, its buyer and its Pix count once, however many orders and sources tell of them."""

from datetime import UTC, datetime, timedelta
from itertools import permutations

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator.kiwify import Kiwify
from tests.support.manual import QUESTIONS
from tests.support.sheets import bring
from tests.support.truth import plain

START = datetime(2026, 2, 3, 13, tzinfo=UTC)
EMAIL = "lia@example.org"


def exported(reference, minutes, price=100, product="Curso", status="paid", email=EMAIL):
    at = f"{START + timedelta(hours=-3, minutes=minutes):%d/%m/%Y %H:%M:%S}"
    amounts = {"Valor líquido": f"{price * 0.9:.2f}", "Total com acréscimo": f"{price:.2f}"}
    row = {"ID da venda": reference, "Status": status, "Produto": product, "Email": email, "Pagamento": "pix"}
    currencies = {"Moeda": "BRL", "Moeda da cobrança": "BRL"}
    return row | amounts | currencies | {"Data de Criação": at, "Data de Atualização": at}


def order(key, minutes=0, price=100, product="Curso", **more):
    at = (START + timedelta(minutes=minutes)).isoformat()
    return {
        "id": key,
        "reference": key,
        "status": "paid",
        "created_at": at,
        "updated_at": at,
        "payment_method": "pix",
        "product": {"id": product, "name": product},
        "customer": {"email": EMAIL},
        "sale_type": "producer",
        "net_amount": price * 90,
        "currency": "BRL",
        "payment": {"charge_amount": price * 100, "charge_currency": "BRL"},
    } | more


def cart(minutes, product="Curso"):
    at = (START + timedelta(minutes=minutes)).isoformat()
    return {"id": "cart", "status": "abandoned", "created_at": at, "email": EMAIL, "product_id": product} | {
        "product_name": product,
        "store_id": "store",
        "checkout_link": "abc1234",
    }


def table(site, query):
    return [tuple(map(plain, row)) for row in site.rows(query)]


def answer(site, number):
    (row,) = site.dicts(QUESTIONS[number])
    return {name: plain(value) for name, value in row.items()}


def checkouts(site):
    found = {}
    for reference, key in site.rows("SELECT reference, checkout_key FROM bi_sales ORDER BY reference"):
        found.setdefault(key, []).append(reference)
    return list(found.values())


THREE = [exported("course1", 0, 67), exported("ebook01", 0, 19, "Livro"), exported("upsell1", 3, 47, "Aula")]


def test_exported_orders_of_a_few_minutes_are_one_checkout(site):
    bring(site, THREE)
    assert answer(site, "9") == {"charge_currency": "BRL", "ticket": 133, "from_bumps": None, "unknown": 0}
    assert answer(site, "11") == {"buyers": 1, "came_back": 0}
    assert answer(site, "14") == {"payment_method": "pix", "made": 1, "paid": 1, "lost": 0}


def test_the_ten_minutes_count_from_the_first_order_even_if_it_is_unpaid(site):
    rows = [exported(f"min{n:04}", n, status="paid" if n else "refused") for n in (0, 6, 10, 12, 21, 23)]
    bring(site, [*rows[3:], exported("other01", 1, email="rui@example.org")])
    bring(site, rows[:3])
    expected = [["min0000", "min0006", "min0010"], ["min0012", "min0021"], ["min0023"], ["other01"]]
    assert checkouts(site) == expected
    forget_buyer(site.database, EMAIL, site.clock.now())
    assert checkouts(site) == expected


def test_bumps_and_one_click_upsells_belong_to_their_parents_checkout(site):
    site.load(
        order("a"),
        order("a-bump", 0, 20, "Livro", type="bump", parent_order_id="a"),
        order("a-up", 15, 50, "Aula", is_one_click=True, parent_order_id="a"),
        order("a-up2", 30, 30, "Mapa", is_one_click=True, parent_order_id="a-up"),
    )
    assert site.column("SELECT DISTINCT checkout_key FROM bi_sales") == ["a"]
    assert answer(site, "9") == {"charge_currency": "BRL", "ticket": 200, "from_bumps": 20, "unknown": 0}
    assert answer(site, "11") == {"buyers": 1, "came_back": 0}
    assert answer(site, "14") == {"payment_method": "pix", "made": 1, "paid": 1, "lost": 0}
    assert table(site, "SELECT product_name, bump_product_name, taken FROM bi_bumps") == [("Curso", "Livro", 1)]


def test_two_purchases_that_the_api_keeps_apart_are_two_checkouts(lite):
    lite.load(order("a"), order("b", 2, product="Livro"))
    assert answer(lite, "11") == {"buyers": 1, "came_back": 1}


@pytest.mark.databases("either")
def test_the_checkout_is_the_same_in_any_order_of_sources(site):
    steps = [
        lambda: bring(site, THREE),
        lambda: site.load(order("course1", 0, 67)),
        lambda: site.load(order("ebook01", 0, 19, "Livro", type="bump", parent_order_id="course1")),
    ]
    for ordered in permutations(steps):
        for name in ("buyers", "sales", "sync_payloads"):
            site.execute(f"DELETE FROM {name}")
        for step in ordered:
            step()
        assert site.column("SELECT checkout_key FROM bi_sales") == ["course1"] * 3


def test_forget_changes_no_answer_where_exports_are_the_only_source(site):
    def answers():
        rows = {number: site.dicts(QUESTIONS[number]) for number in ("10", "9", "11", "14", "12")}
        return {number: [row | {"buyer_key": None} for row in own] for number, own in rows.items()}

    bring(site, [*THREE, exported("again01", 5000)])
    site.load(cart(-60))
    before = answers()
    pseudonym = site.one("SELECT DISTINCT buyer_key FROM bi_sales")
    forget_buyer(site.database, EMAIL, site.clock.now())
    assert answers() == before
    assert answer(site, "12") == {"carts": 1, "recovered": 1}
    assert pseudonym not in str(site.rows("SELECT * FROM bi_sales"))


@pytest.mark.parametrize("source", ["api", "export"])
def test_a_sale_of_a_producer_and_a_co_producer_makes_no_repeat_buyer(site, source):
    site.add(Kiwify, 0, "producer")
    site.add(Kiwify, 0, "partner")
    site.load(order("course1"), account="producer")
    if source == "api":
        site.load(order("course1", sale_type="coproducer"), account="partner")
    else:
        bring(site, [exported("course1", 0)], account="partner")
    assert site.count("bi_sales") == 2
    assert answer(site, "11") == {"buyers": 1, "came_back": 0}
    assert answer(site, "9")["ticket"] == 100


def test_an_exported_order_is_a_bump_if_its_checkout_offers_it(site):
    def product(name, bump):
        offered = [{"id": f"bump-{bump}", "link": {"id": f"link-{bump}", "product_id": bump}}]
        return {"id": name, "name": name, "type": "digital", "status": "active", "price": 100, "currency": "BRL"} | {
            "created_at": "2025-01-01T00:00:00Z",
            "links": [],
            "bumps": offered,
        }

    site.load(product("Curso", "Livro"), product("Livro", "Curso"))
    bring(site, [*THREE, exported("alone01", 0, email="rui@example.org")])
    query = "SELECT product_name, checkouts, taken, net_amount FROM bi_bumps WHERE checkouts > 0"
    assert table(site, query) == [("Curso", 2, 1, 17.1)]


@pytest.mark.parametrize(("left_on_day", "recovered"), [(-1, 1), (27, 0)])
def test_a_first_charge_recovers_a_cart_and_a_renewal_does_not(site, left_on_day, recovered):
    plan = {"id": "Curso", "name": "Curso", "plan_id": "mensal", "plan_name": "Mensal"}
    first, renewal = order("first", 0, 50), order("renewal", 28 * 1440, 50, parent_order_id="first")
    site.load(first | {"product": plan}, renewal | {"product": plan}, cart(left_on_day * 1440))
    assert answer(site, "12") == {"carts": 1, "recovered": recovered}
