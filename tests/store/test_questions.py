"""The manual's queries for a seller's questions, against answers worked out from the simulator."""

from datetime import timedelta

import pytest

from tests.support.manual import QUESTIONS
from tests.support.seller import NOW, Truth, day, grouped, instant, open_shop, reais
from tests.support.truth import plain

FEBRUARY = ("2026-02-01", "2026-02-28")


def buyer(sale):
    return sale["customer"]["email"]


def checkout(sale):
    return sale["parent_order_id"] if sale["type"] == "bump" else sale["id"]


def of_sales(truth):
    paid, tracked = truth.paid, lambda *names: lambda sale: tuple(sale["tracking"][name] for name in names)
    products = grouped(truth.ever_paid, lambda sale: sale["product"]["name"])
    moved = dict(grouped(truth.movements(*FEBRUARY), lambda item: item[0]))
    cards = [it for it in truth.sales if it["payment_method"] == "credit_card" and it["status"] != "waiting_payment"]
    orders = {(it["payment_method"], checkout(it)): it for it in truth.sales}
    february = [it for it in truth.ever_paid if FEBRUARY[0] <= day(it["approved_date"]) <= FEBRUARY[1]]
    by_card = sum(it["payment_method"] == "credit_card" for it in february)
    earned = [("affiliate", "", it["affiliate_commission"]["amount"]) for it in paid if it["affiliate_commission"]]
    earned += [("partner", it["document_id"], it["net_amount_split"]) for s in paid for it in s["revenue_partners"]]
    return {
        "1": [("BRL", truth.net("2026-03-17", "2026-03-17"), truth.net("2026-03-01", "2026-03-17"), 0)],
        "6": [(name, "BRL", reais(own), 0) for name, own in grouped(paid, lambda sale: sale["product"]["name"])],
        "7": [(*key, "BRL", reais(own), 0) for key, own in grouped(paid, tracked("utm_source", "utm_campaign"))],
        "15": [(name, sum(it["status"] == "refunded" for it in own) / len(own)) for name, own in products],
        "2": [("BRL", reais(paid, "fee"), 0)],
        "13": [(sum(it["status"] != "refused" for it in cards) / len(cards),)],
        "3": [(kind, "BRL", sum(cents for _, cents in own) / 100, 0) for kind, own in moved.items()],
        "8": [(*key, "BRL", reais(own), 0) for key, own in grouped(paid, tracked("utm_content"))],
        "14": [
            (method, len(own), number := sum(bool(it["approved_date"]) for it in own), len(own) - number)
            for method, own in grouped(orders.values(), lambda sale: sale["payment_method"])
            if method != "credit_card"
        ],
        "16": [("kiwify", len(moved["chargeback"]) / by_card, len(moved["chargeback"]) / len(moved["sale"]))],
        "4": [(key[0], "BRL", sum(it[2] for it in own) / 100, 0) for key, own in grouped(earned, lambda it: it[:2])],
    }


def of_buyers(truth):
    buyers, bumps = grouped(truth.paid, buyer), [it for it in truth.bought if it["type"] == "bump"]
    checkouts = len({checkout(it) for it in truth.bought})
    purchases = grouped({checkout(it): it for it in truth.bought}.values(), buyer)

    def is_recovered(cart):
        return any(
            (buyer(it), it["product"]["id"]) == (cart["email"], cart["product_id"])
            and timedelta() <= instant(it["approved_date"]) - instant(cart["created_at"]) <= timedelta(days=7)
            for it in truth.ever_paid
            if not it["product"].get("plan_id") or truth.is_first(it)
        )

    recovered = sum(map(is_recovered, truth.carts))
    assert bumps
    assert 0 < recovered < len(truth.carts)
    return {
        "10": [("BRL", reais(own), reais(truth.paid) / len(buyers), 0) for _, own in buyers],
        "9": [("BRL", *(reais(sales, "charge_amount") / checkouts for sales in (truth.bought, bumps)), 0)],
        "11": [(len(purchases), sum(len(own) > 1 for _, own in purchases))],
        "12": [(len(truth.carts), recovered)],
    }


def of_subscribers(truth):
    paying = [life for life in truth.lives if life.mrr_at(NOW)]
    late = [life for life in paying if life.is_late]
    months = [(month, pairs) for month, pairs in truth.month_ends() if any(end for _, end in pairs)]
    joined = [(life, min(life.first_payments.values())) for life in truth.lives if life.first_payments]

    def moved(pairs, wanted):
        return sum(end - start for start, end in pairs if (bool(start), bool(end)) == wanted) / 100

    def churn(pairs):
        began = [end for start, end in pairs if start]
        return began.count(0) / len(began) if began else None

    kinds = ((False, True), (True, True), (True, False))
    return {
        "17": [("kiwify", "BRL", sum(life.mrr_at(NOW) for life in paying) / 100, len(paying), 0)],
        "18": [("kiwify", "BRL", sum(life.mrr_at(NOW) for life in late) / 100, len(late), 0)],
        "19": [
            ("kiwify", "BRL", month, sum(end for _, end in pairs) / 100, *(moved(pairs, kind) for kind in kinds))
            for month, pairs in months
        ],
        "20": [("kiwify", month, churn(pairs)) for month, pairs in months],
        "20, by cohort": [
            ("kiwify", cohort, len(own), sum(life in paying for life, _ in own))
            for cohort, own in grouped(joined, lambda spell: day(spell[1].isoformat())[:7])
        ],
    }


def of_the_store(truth):
    store = truth.store
    due = [charge for plan in store.plans for charge in plan["charges"]["future"]]
    return {
        "5": [("kiwify", "2026-03-17", it["available"] / 100, it["pending"] / 100) for it in store.balances.values()],
        "5, payouts": [("pending_review", len(store.payouts), sum(it["amount"] for it in store.payouts) / 100, 0)],
        "5, instalments": [
            (month, "BRL", sum(it["amount"] for it in own) / 100, 0)
            for month, own in grouped(due, lambda it: it["due_date"][:7])
        ],
    }


def in_order(rows):
    return sorted(rows, key=lambda row: [(isinstance(it, str), it or 0) for it in row])


def test_each_query_gives_the_true_answer(site):
    truth = Truth(open_shop(site))
    answers = of_sales(truth) | of_buyers(truth) | of_subscribers(truth) | of_the_store(truth)
    assert (
        answers.keys()
        == QUESTIONS.keys()
        == {*map(str, range(1, 21)), "20, by cohort"} | {"5, payouts", "5, instalments"}
    )
    for number, query in QUESTIONS.items():
        rows = [[plain(value) for name, value in row.items() if not name.endswith("_key")] for row in site.dicts(query)]
        if number in ("19", "20"):  # the views go on to the real month
            rows = [row for row in rows if row[2 if number == "19" else 1] <= "2026-03-01"]
        error = 0.00006 if number in ("15", "13", "20", "16") else 0.006
        assert in_order(rows) == [pytest.approx(list(row), abs=error) for row in in_order(answers[number])], number
