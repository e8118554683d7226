"""A made-up platform shows the rules that all platforms share for lines, refunds, aliases and disputes."""

from dataclasses import replace
from datetime import datetime
from itertools import permutations

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.mapping.personal import PersonalFields, customer_key
from kiwisync.model.records import PARTIAL, ChildList, Document, Record, SourceKind, Version
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.webhooks import Contents, Route, Webhooks


def at(day):
    return datetime.fromisoformat(f"2026-{day}T15:00:00Z")


def sale(key="s1", day="01-10", **fields):
    return {"acme": "sale", "id": key, "at": day, "status": "paid", "net_amount_cents": 9000} | fields


def refund(key, cents, day, of="s1", status="succeeded", told=None, **fields):
    made = {"id": key, "amount_cents": cents, "currency": "BRL", "status": status, "day": day} | fields
    return {"acme": "webhook", "id": of, "at": told or day, "refund": made}


def map_sale(payload, context):
    if payload.get("test"):
        return []
    row = {"created_at": at("01-10"), "sale_date": at("01-10").date(), "charge_amount_cents": 10000, "confirmed": True}
    row |= {"currency": "BRL", "charge_currency": "BRL", "customer_key": customer_key(payload.get("email", ""))}
    row |= {name: it for name, it in payload.items() if name not in ("acme", "id", "at", "lines", "email")}
    children = [ChildList("sale_items", payload.get("lines", []))]
    version = Version(SourceKind.API, at(payload["at"]))
    return [Record("sales", payload["id"], row, children, Document("sale", payload).packed(), "api", version)]


def map_refund(payload, context):
    row = dict(payload["refund"])
    row["created_at"] = at(row.pop("day"))
    children, version = [ChildList("sale_refunds", [row], PARTIAL)], Version(SourceKind.WEBHOOK, at(payload["at"]))
    return [Record("sales", payload["id"], {}, children, Document("refund", payload).packed(), "refund", version)]


def map_product(payload, context):
    children = [ChildList("prices", [{"id": payload["price"]}])]
    row = {"platform": "acme", "name": "Course"}
    return [Record("products", payload["id"], row, children, Document("product", payload).packed())]


def read(delivery):
    return Contents("refund", [Document("refund", delivery.payload)], sale_id=delivery.payload["id"])


ACME = replace(
    PLATFORMS["chargefy"],
    name="acme",
    identity=None,
    streams=(),
    recognise=lambda payload: payload.get("acme"),
    mappers={"sale": map_sale, "refund": map_refund, "product": map_product},
    webhooks=Webhooks((Route(lambda request, secret: False),), read),
    personal_fields=PersonalFields(anywhere={"email", "buyer"}, emails={"email"}),
)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(PLATFORMS, "acme", ACME)


def load(site, *payloads):
    for payload in payloads:
        site.load(payload)


def movements(site, key="s1"):
    columns = "movement, movement_date, gross_amount, amount"
    rows = site.rows(f"SELECT {columns} FROM bi_money_movements WHERE sale_id = '{key}' ORDER BY 2, 1")
    return [(kind, str(day)[5:], float(gross), None if net is None else float(net)) for kind, day, gross, net in rows]


SOLD = ("sale", "01-10", 100, 90)


def test_a_partial_refund_moves_on_its_day_and_leaves_the_sale_paid(site):
    load(site, sale(), refund("r1", 3000, "02-05", own_amount_cents=2700))
    assert movements(site) == [SOLD, ("refund", "02-05", -30, -27)]
    assert site.one("SELECT outcome FROM bi_sales") == "paid"
    assert site.one("SELECT refunded_amount FROM bi_sales") == 30
    assert site.one("SELECT net_revenue FROM bi_sales") == 63
    totals = site.dicts("SELECT net_revenue, gross_revenue, refunded_amount FROM bi_daily_sales")
    assert totals == [{"net_revenue": 63, "gross_revenue": 70, "refunded_amount": 27}]


def test_the_net_of_a_partial_refund_is_not_guessed(lite):
    load(lite, sale(), refund("r1", 3000, "02-05"))
    assert movements(lite) == [SOLD, ("refund", "02-05", -30, None)]
    totals = lite.dicts("SELECT net_revenue, paid_sales_without_net FROM bi_daily_sales")
    assert totals == [{"net_revenue": None, "paid_sales_without_net": 1}]


def test_one_whole_refund_takes_the_whole_net_once(lite):
    load(lite, sale(), refund("r1", 10000, "02-05"), sale(day="02-07", status="refunded"))
    assert movements(lite) == [SOLD, ("refund", "02-05", -100, -90)]


def test_refunds_that_add_up_refund_the_sale_in_any_order_and_under_either_id(site):
    for number, order in enumerate(permutations(range(3))):
        key, alias = f"s{number}", f"a{number}"
        told = [sale(key, alias_id=alias), refund("r1", 3000, "02-05", alias), refund("r2", 7000, "03-05", key)]
        load(site, *(told[place] for place in order))
        assert movements(site, key) == [SOLD, ("refund", "02-05", -30, None), ("refund", "03-05", -70, None)]
    assert site.column("SELECT status FROM sales") == ["refunded"] * 6
    assert site.count("bi_money_movements", "is_partial") == 6
    assert site.count("sync_problems") == 0
    before = site.snapshot()
    site.run("replay")
    assert site.snapshot() == before


def test_a_later_read_does_not_undo_refunds_that_came_before_the_sale(lite):
    load(lite, refund("r1", 3000, "02-05", "a1"), refund("r2", 7000, "02-06", "a1"), sale(alias_id="a1"))
    load(lite, sale(day="04-01", alias_id="a1"))
    assert lite.one("SELECT status FROM sales") == "refunded"
    assert [it[0] for it in movements(lite)] == ["sale", "refund", "refund"]


def test_a_lower_net_after_a_refund_leaves_the_payment_as_it_was(lite):
    load(lite, sale(), refund("r1", 3000, "02-05"), sale(day="02-05", net_amount_cents=6300))
    assert movements(lite)[0] == SOLD


def test_a_pending_refund_moves_in_the_month_in_which_it_succeeds(lite):
    load(lite, sale(), refund("r1", 10000, "01-31", status="pending"))
    assert movements(lite) == [SOLD]
    load(lite, refund("r1", 10000, "01-31", told="02-02"))
    assert movements(lite) == [SOLD, ("refund", "02-02", -100, -90)]


@pytest.mark.parametrize(
    ("failed", "moved"), [("02-09", []), ("03-02", [("refund", "02-05", -100, -90), ("reversal", "03-02", 100, 90)])]
)
def test_a_refund_that_fails_leaves_a_closed_month_alone(lite, failed, moved):
    load(lite, sale(), refund("r1", 10000, "02-05"), refund("r1", 10000, "02-05", status="failed", told=failed))
    assert movements(lite) == [SOLD, *moved]
    assert lite.one("SELECT status FROM sales") == "paid"


def test_a_lost_dispute_takes_only_what_a_refund_has_left(site):
    load(site, sale(), refund("r1", 3000, "02-05", own_amount_cents=2700), sale(day="03-01", status="disputed"))
    assert site.one("SELECT outcome FROM bi_sales") == "disputed"
    assert site.one("SELECT disputed_amount FROM bi_daily_sales") == 63
    load(site, sale(day="04-01", status="chargedback"), sale(day="05-01"))
    assert movements(site)[2:] == [("chargeback", "04-01", -70, -63), ("reversal", "05-01", 70, 63)]


def test_a_dispute_that_is_won_moves_nothing_even_with_no_new_update_time(lite):
    load(lite, sale(day="03-01", status="disputed"), sale(day="03-01"))
    assert lite.one("SELECT outcome FROM bi_sales") == "paid"
    assert movements(lite) == [SOLD]


def test_a_cancelled_order_has_expired_unless_it_was_paid(lite):
    load(lite, sale("unpaid", status="canceled"), sale(), sale(day="02-01", status="canceled"))
    assert dict(lite.rows("SELECT id, outcome FROM bi_sales")) == {"unpaid": "expired", "s1": "refunded"}
    assert movements(lite) == [SOLD, ("refund", "02-01", -100, -90)]


def test_lines_get_their_products_from_prices_that_come_before_or_after(site):
    lines = [{"id": "z", "price_id": "late"}, {"id": "a", "price_id": "early"}, {"id": "m", "name": "Gift"}]
    load(site, {"acme": "product", "id": "p1", "price": "early"}, sale(lines=lines))
    assert site.one("SELECT product_id FROM sales") is None
    load(site, {"acme": "product", "id": "p2", "price": "late"})
    assert dict(site.rows("SELECT id, product_id FROM sale_items")) == {"z": "p2", "a": "p1", "m": None}
    assert site.column("SELECT product_id FROM bi_sales") == ["p2"]


def test_sales_of_one_order_are_one_checkout(lite):
    lite.load(sale("s1", checkout_id="order"), sale("s2", checkout_id="order"), sale("s3"))
    assert lite.column("SELECT checkout_key FROM bi_sales ORDER BY id") == ["order", "order", "s3"]


def test_the_same_id_on_two_platforms_is_no_duplicate(lite):
    lite.load(sale())
    lite.execute("CREATE TABLE copies AS SELECT * FROM sales")
    lite.execute("UPDATE copies SET account = 'other'")
    lite.execute("INSERT INTO sales SELECT * FROM copies")
    for name, platform in (("other", "kiwify"), ("third", "kiwify")):
        lite.execute(f"CREATE TABLE {name} AS SELECT * FROM sync_accounts WHERE account = 'acme'")
        lite.execute(f"UPDATE {name} SET account = '{name}', platform = '{platform}'")
        lite.execute(f"INSERT INTO sync_accounts SELECT * FROM {name}")
    assert lite.column("SELECT is_duplicate FROM bi_sales") == [False, False]


def test_an_import_says_how_many_payloads_are_not_sales(lite):
    summary = lite.load(sale(), sale("s2", test=True), sale("s3", test=True))
    assert "Left out 2 of the payloads" in str(summary)
    assert lite.count("sales") == 1


def test_forgetting_a_buyer_covers_deliveries_that_name_the_alias(lite):
    named = {"buyer": "Ana Souza"}
    load(lite, sale(alias_id="a1", email="ana@example.com"), refund("r1", 1000, "02-05", "a1") | named)
    forget_buyer(lite.database, "ana@example.com", lite.clock.now())
    load(lite, refund("r2", 1000, "02-06", "a1") | named)
    assert "Souza" not in str(lite.everything())
    assert lite.one("SELECT refunded_amount FROM bi_sales") == 20
