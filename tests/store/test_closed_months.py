"""What happens to a sale later leaves the movements of earlier months as they were."""

import random

import pytest

from kiwisync.store.migrate import migrate
from tests import releases
from tests.store.test_money_views import at, movements, sale, table

RETURNS = {"refunded": "refund", "chargedback": "chargeback"}
PAID = ("2025-01-10", "sale", 90)


def webhook(key="s", made="01-10", status="paid", changed=None, **more):
    return {
        "order_id": key,
        "order_status": status,
        "webhook_event_type": {"refunded": "order_refunded", "chargedback": "chargeback"}.get(status, "order_approved"),
        "created_at": f"2025-{made} 12:00",
        "updated_at": f"2025-{changed or made} 12:00",
        "payment_method": "credit_card",
        "Product": {"product_id": "A", "product_name": "Curso"},
        "Commissions": {"my_commission": 9000, "charge_amount": 10000, "currency": "BRL"},
    } | more


@pytest.mark.parametrize("source", [sale, webhook])
@pytest.mark.parametrize(("first", "second"), [("refunded", "chargedback"), ("chargedback", "refunded")])
@pytest.mark.parametrize("refunded_at", [None, at("02-05")])
def test_the_money_leaves_once(lite, source, first, second, refunded_at):
    lite.load(source(status=first, changed="02-05", refunded_at=refunded_at))
    lite.load(source(status=second, changed="04-05", refunded_at=refunded_at))
    lite.run("replay")
    assert movements(lite) == [PAID, ("2025-02-05", RETURNS[first], -90)]


@pytest.mark.parametrize("source", [sale, webhook])
@pytest.mark.parametrize("order", [1, -1])
def test_a_refund_without_a_time_of_payment_leaves_the_boleto_in_february(lite, source, order):
    paid = source("s", "01-30", "paid", "02-02", approved_date=at("02-02"), payment_method="boleto")
    refund = source("s", "01-30", "refunded", "03-01", approved_date=None, payment_method="boleto")
    for payload in [paid, refund][::order]:
        lite.load(payload)
    lite.run("replay")
    assert movements(lite) == [("2025-02-02", "sale", 90), ("2025-03-01", "refund", -90)]


def test_no_later_event_changes_an_earlier_month(site):
    chance = random.Random(25)
    keys = [f"s{n}" for n in range(60)]
    site.load(*(chance.choice([sale, webhook])(it, "01-30", "paid", "02-02", approved_date=at("02-02")) for it in keys))
    first_returned = {}
    for month in range(3, 11):
        closed = f"""SELECT sale_id, movement_date, movement, amount FROM bi_money_movements
            WHERE movement_date < '2025-{month:02}-01' ORDER BY 1, 2, 3"""
        before, day, events = table(site, closed), f"{month:02}-05", []
        for key in chance.sample(keys, 40):
            status = chance.choice([*RETURNS, *RETURNS, "paid", "paid", "refund_requested", "under_review"])
            times = {"approved_date": chance.choice([None, at("02-02")])}
            if status in RETURNS:
                times["refunded_at"] = chance.choice([None, at(day), first_returned.setdefault(key, at(day))])
            source = sale if status == "under_review" else chance.choice([sale, webhook])
            events.append(source(key, "01-30", status, day, **times))
        site.load(*events)
        if month % 3 == 0:
            site.run("replay")
        assert table(site, closed) == before
    assert {row[2] for row in before} == {"sale", "refund", "chargeback", "reversal"}


def test_the_upgrade_restores_what_a_release_let_later_payloads_overwrite(empty_site):
    site = empty_site
    releases.restore(site, "0009")
    key = site.one("SELECT min(sale_id) FROM sale_returns WHERE movement = 'refund'")
    # This is what the release stored when a later payload overwrote the two values.
    site.execute(f"UPDATE sale_returns SET movement = 'chargeback' WHERE sale_id = '{key}'")
    site.execute(f"UPDATE sales SET approved_date = NULL WHERE id = '{key}'")
    site.execute(f"DELETE FROM sync_payloads WHERE record_id = '{key}'")
    for name, row_id, field, old in (
        ("sale_returns", "1", "movement", "refund"),
        ("sales", key, "approved_date", "2020-02-02T15:00:00Z"),
    ):
        site.execute(f"""INSERT INTO sync_changes
            (run_id, account, changed_at, table_name, record_id, row_id, action, field, old_value)
            SELECT run_id, account, changed_at, '{name}', '{key}', '{row_id}', 'update', '{field}', '{old}'
            FROM sync_changes ORDER BY id LIMIT 1""")
    migrate(site.database)
    assert site.one(f"SELECT movement FROM sale_returns WHERE sale_id = '{key}'") == "refund"
    assert str(site.one(f"SELECT approved_date FROM sales WHERE id = '{key}'")).startswith("2020-02-02")
