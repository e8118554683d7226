"""The catalogue page's queries, against answers worked out from the simulator."""

import math
import re
from datetime import timedelta

from tests.support.guide import DOCS, blocks
from tests.support.seller import NOW, Truth, day, grouped, instant, open_shop, reais
from tests.support.truth import plain

QUERIES = dict(re.findall(r"^-- (\d+)\. .*\n([^;]+);", "".join(blocks("catalogue.md", "sql")), re.MULTILINE))
ENGLISH, CROCHET = "Imersão Inglês para Viagem", "Imersão Crochê Moderno"
BREAD, ESSAYS = "Curso Pão de Fermentação Natural", "Kit Redação Nota Mil"


def prices(story):
    kiwify, chargefy, recurrente, selectwin = (upstream.products.values() for upstream in story.upstreams)
    for product in (it for it in kiwify if it["status"] == "active"):
        if product["price"] and not product["event_batches"]:
            yield product["name"], "base", product["name"], product["price"] / 100, "BRL"
        for kind, key in (("offer", "offers"), ("plan", "subscriptions"), ("batch", "event_batches")):
            for it in product[key]:
                if it.get("available_tickets") != 0:
                    yield product["name"], kind, it["name"], it["price"] / 100, "BRL"
    for product in chargefy:
        yield from ((product["name"], "price", it["name"], it["unit_amount"] / 100, "BRL") for it in product["prices"])
    for product in recurrente:
        for it in product["prices"]:
            yield product["name"], "price", None, it["amount_in_cents"] / 100, it["currency"]
    for product in selectwin:
        for it in product["variants"]:
            cents = it["pricing"]["unitPrice"]
            yield product["name"], "variant", it["name"], cents and cents / 100, "BRL"


def checkout_links(story):
    kiwify, _, recurrente, selectwin = (upstream.products.values() for upstream in story.upstreams)
    for product in (it for it in kiwify if it["name"] not in (BREAD, ESSAYS)):
        yield product["name"], f"https://pay.kiwify.com.br/{product['links'][0]['id']}"
    yield from ((it["name"], f"https://{it['storefront_link']}") for it in recurrente)
    yield from ((product["name"], it["checkoutUrl"]) for product in selectwin for it in product["variants"])


def periods(story, facts):
    """Yield each fact that `facts` finds in a Kiwify product, with the times between which it held."""
    since, kiwify = {}, story.upstreams[0]
    for at, edited in story.catalogues:
        holding = {fact for product in edited[kiwify].values() for fact in facts(product)}
        yield from ((*fact, since.pop(fact), at) for fact in since.keys() - holding)
        since = dict.fromkeys(holding, at) | since
    yield from ((*fact, start, None) for fact, start in since.items())


def on_new_year(story):
    stood = {}
    for at, edited in story.catalogues:
        if at.year < 2026:
            stood |= edited
    return [(upstream.platform, it["name"], "active") for upstream in stood for it in stood[upstream].values()]


def bumps(products, truth):
    february = [it for it in truth.paid if day(it["approved_date"]).startswith("2026-02")]
    for product in products.values():
        orders = {it["id"] for it in february if it["product"]["id"] == product["id"] and it["type"] != "bump"}
        for bump in product["bumps"]:
            taken = sum(it["parent_order_id"] in orders for it in truth.paid)
            yield product["name"], products[bump["link"]["product_id"]]["name"], len(orders), taken, taken / len(orders)


def tickets(products, truth):
    for event, participants in truth.store.participants.items():
        for batch in products[event]["event_batches"]:
            sold = [instant(it["created_at"]) for it in participants if it["batch_id"] == batch["id"]]
            left, week = batch["max_tickets"] - len(sold), sum(at > NOW - timedelta(days=7) for at in sold)
            last_day = NOW.date() + timedelta(days=math.ceil(7 * left / week)) if left and week else None
            yield products[event]["name"], batch["name"], left, week, last_day


def answers(story):
    truth, products = Truth(story), story.upstreams[0].products
    offered = (it for it in truth.paid if "offer_id" in it["product"])
    return {
        "1": prices(story),
        "2": checkout_links(story),
        "3": [("Curso Fotografia com Celular", "dead_bump"), (BREAD, "no_checkout"), (CROCHET, "sold_out")],
        "4": [
            ("2026-03-10", ESSAYS, "product", "changed", "status", "active", "inactive"),
            ("2026-03-14", BREAD, "link", "changed", "status", "active", "inactive"),
            ("2026-03-14", ENGLISH, "batch", "changed", "price", "197.00", "217.00"),
            ("2026-03-14", "Caixa Churrasco de Respeito", "product", "changed", "warranty_days", "7", "30"),
        ],
        "5": on_new_year(story),
        "6": periods(story, lambda p: [(p["name"], it["name"], it["price"] / 100) for it in p["offers"]]),
        "7": periods(
            story, lambda p: [(p["name"], it["account_id"], it["percentage"]) for it in p["revenue_partners"]]
        ),
        "8": [
            (*names, "BRL", len(own), reais(own), 0)
            for names, own in grouped(offered, lambda it: (it["product"]["name"], it["product"]["offer_name"]))
        ],
        "9": bumps(products, truth),
        "10": tickets(products, truth),
    }


def in_order(rows):
    rows = [[round(it, 4) if isinstance(it, float) else it for it in map(plain, row)] for row in rows]
    return sorted(rows, key=lambda row: [(it is None, isinstance(it, str), it or 0) for it in row])


def test_each_query_gives_the_true_answer(site):
    expected = answers(open_shop(site))
    # The views go by the database's clock, by which the story's ticket sales have closed.
    site.execute("UPDATE event_settings SET sale_end_at = NULL, start_date = NULL, end_date = NULL")
    assert expected.keys() == QUERIES.keys()
    for number, query in QUERIES.items():
        assert in_order(site.rows(query)) == in_order(expected[number]) != [], number


def test_the_readmes_query_finds_the_five_changes_of_price(site):
    open_shop(site)
    (query,) = blocks(DOCS.parent / "README.md", "sql")
    assert len(site.rows(query)) == 5
