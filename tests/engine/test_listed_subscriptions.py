"""A made-up platform lists its subscriptions, and gets MRR and its history."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.commands.sync import sync
from kiwisync.engine.job import Runtime
from kiwisync.mapping.personal import PersonalFields, key_of
from kiwisync.model.records import ChildList, Document, Record, SourceKind, Version
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.collections import Collection, Part
from kiwisync.platforms.streams import Batch, Stream
from kiwisync.settings.model import Account, Settings
from kiwisync.store import bulk, schema
from kiwisync.store.state import problems

pytestmark = pytest.mark.databases("either")
TIMES = ("started_at", "current_period_start", "current_period_end", "trial_end", "canceled_at", "updated_at")
NO_TERMS = {"amount_cents": None, "currency": None, "billing_interval": None}


def at(day):
    return datetime.fromisoformat(f"2025-{day}T15:00").replace(tzinfo=UTC)


def map_member(member, context):
    email = member.get("mail")
    row = {name: value and at(value) if name in TIMES else value for name, value in member["terms"].items()}
    row |= {"email": email, "customer_key": key_of(member, email)}
    payload, version = Document("member", member).packed(), Version(SourceKind.API, at(member["on"]))
    return [Record("listed_subscriptions", member["id"], row, [], payload, "api", version)]


def map_order(order, context):
    made = at(order["id"])
    row = {"status": "paid", "created_at": made, "sale_date": made.date(), "confirmed": True, "currency": "BRL"}
    row |= {"subscription_id": "sub_1", "product_base_price_cents": order["cents"]}
    payload = Document("order", order).packed()
    return [Record("sales", order["id"], row, [], payload, "api", Version(SourceKind.API, made))]


def map_product(product, context):
    prices = ChildList("prices", [{"id": "price_1", "billing_interval": product["unit"], "billing_interval_count": 1}])
    return [Record("products", "prod_1", {"name": "Club"}, [prices], Document("product", product).packed())]


class Acme:
    def __init__(self, site):
        self.site, self.members, self.documents, self.personal_data = site, {}, [], True

    def lists(self, day, key="sub_1", **terms):
        usual = {"status": "active", "started_at": "01-10", "amount_cents": 5000, "currency": "BRL"}
        usual |= {"billing_interval": "month", "product_id": "prod_1"}
        terms = self.members.get(key, {"terms": usual})["terms"] | terms
        self.members[key] = {"id": key, "mail": "ana@example.com", "on": day, "terms": terms}
        self.sync(day)

    def charges(self, day, prices):
        self.documents += [Document("order", {"id": paid, "cents": cents}) for paid, cents in prices.items()]
        self.sync(day, "sales")

    def sync(self, day, only="subscriptions"):
        self.site.clock.advance(seconds=(at(day) - self.site.clock.now()).total_seconds() + 60)
        accounts = (Account("acme", "acme", {"api_key": "key"}),)
        settings = Settings(self.site.url, accounts=accounts, personal_data=self.personal_data)
        assert sync(settings, Runtime(self.site.clock), only=only).runs[0].outcome == "ok"
        assert self.site.open_problems() == []

    def months(self, column="mrr"):
        """Return a column of `bi_mrr_monthly` from January to June."""
        rows = self.site.rows(f"SELECT month, sum({column}) FROM bi_mrr_monthly GROUP BY month")
        found = {str(month)[:7]: value for month, value in rows}
        return [found.get(f"2025-{month:02}", 0) for month in range(1, 7)]

    def now(self, column):
        return self.site.one(f"SELECT {column} FROM bi_subscriptions")


@pytest.fixture
def acme(site, monkeypatch):
    acme = Acme(site)

    def read(client, reading):
        yield Part(list(acme.members.values()))

    members = Collection("subscriptions", "listed_subscriptions", None, "member", bool, bool, read, map_member)
    sales = Stream("sales", "sales", ("order",), lambda it: iter([Batch(acme.documents, complete_as_of=it.now)]))
    platform = replace(
        PLATFORMS["chargefy"],
        name="acme",
        streams=(sales, members.stream),
        mappers={"order": map_order, "member": map_member, "product": map_product},
        personal_fields=PersonalFields(anywhere={"mail"}, emails={"mail"}, identifying={"mail"}),
        webhooks=None,
    )
    monkeypatch.setitem(PLATFORMS, "acme", platform)
    return acme


def test_a_listing_alone_gives_an_estimated_history(acme):
    acme.lists("03-20")
    assert acme.now("source") == "api"
    assert acme.months() == [50] * 6
    assert acme.months("estimated_mrr") == [50, 50, 0, 0, 0, 0]


def test_a_new_price_a_cancellation_and_a_return_change_no_closed_month(acme):
    acme.lists("02-20")
    acme.lists("03-20", amount_cents=8000)
    acme.lists("04-20", status="canceled")
    acme.lists("06-20", status="active")
    assert acme.months() == [50, 50, 80, 0, 0, 80]
    assert acme.months("reactivation_mrr") == [0, 0, 0, 0, 0, 80]


@pytest.mark.parametrize(
    ("terms", "state", "months"),
    [
        ({"status": "canceled", "canceled_at": "03-05"}, "canceled", [50, 50, 0, 0, 0, 0]),
        ({"status": "canceled", "updated_at": "04-05"}, "canceled", [50, 50, 50, 0, 0, 0]),
        ({"status": "canceled", "trial_end": "02-10", "canceled_at": "02-05"}, "canceled", [0] * 6),
        ({"status": "active", "trial_end": "02-10"}, "active", [0, 50, 50, 50, 50, 50]),
        ({"status": "trial", "trial_end": "07-10"}, "trial", [0] * 6),
        ({"status": "late", "current_period_start": "06-10"}, "late", [50] * 6),
        ({"status": "late", "current_period_start": "03-10"}, "lapsed", [50, 50, 50, 0, 0, 0]),
        ({"status": "paused", "current_period_start": "02-10", "updated_at": "03-01"}, "lapsed", [50, 50, 0, 0, 0, 0]),
        ({"status": "unable_to_start"}, "pending", [0] * 6),
    ],
)
def test_the_first_listing_tells_the_past(acme, terms, state, months):
    acme.lists("06-20", **terms)
    assert acme.now("state") == state
    assert acme.months() == months


def test_a_late_one_lapses_without_any_sync_of_the_sales_since(acme):
    acme.charges("01-20", {"01-10": 5000})
    acme.lists("02-12", status="late", current_period_start="02-10")
    assert acme.now("state") == "late"
    acme.sync("03-20")
    assert str(acme.now("end_date")) == "2025-03-12"


@pytest.mark.parametrize("sales_first", [True, False])
def test_charges_tell_the_past_and_the_list_tells_today(acme, sales_first):
    prices = {"01-10": 3000, "02-10": 3000, "03-10": 4000, "04-10": 4000}
    if sales_first:
        acme.charges("05-01", prices)
    acme.lists("05-02", amount_cents=72000, billing_interval="year")
    acme.charges("05-03", prices)
    assert acme.months() == [30, 30, 40, 40, 60, 60]
    assert acme.site.column("SELECT kind FROM bi_sales ORDER BY id") == ["purchase", "renewal", "renewal", "renewal"]


def test_a_first_known_charge_keeps_the_months_before_it(acme):
    acme.lists("03-20")
    acme.charges("04-11", {"04-10": 5000})
    assert acme.months() == [50] * 6


def test_without_terms_the_charge_gives_the_amount_and_the_catalogue_the_period(acme):
    acme.lists("01-20", **NO_TERMS)
    assert acme.now("mrr") is None
    acme.documents.append(Document("product", {"unit": "year"}))
    acme.charges("01-21", {"01-10": 60000})
    assert acme.now("mrr") == 50
    acme.documents[0] = Document("product", {"unit": "month"})
    acme.sync("03-01", "sales")
    assert acme.months() == [50] * 6


def test_a_catalogue_that_comes_last_gives_the_period(acme):
    acme.charges("01-20", {"01-10": 60000})
    acme.lists("01-21", **NO_TERMS)
    acme.documents.append(Document("product", {"unit": "year"}))
    acme.sync("01-22", "sales")
    assert acme.now("mrr") == 50


def test_one_that_is_no_longer_listed_has_ended(acme):
    acme.lists("02-20")
    acme.lists("02-21", "sub_2", amount_cents=1000)
    del acme.members["sub_1"]
    acme.sync("04-02")
    assert acme.months() == [60, 60, 60, 10, 10, 10]


def test_an_idle_run_writes_nothing(acme):
    acme.lists("02-20")
    tables = ("listed_subscriptions", "listed_subscription_history", "sync_subscriptions", "sync_changes")
    before = [acme.site.rows(f"SELECT * FROM {table}") for table in tables]
    acme.sync("05-20")
    assert [acme.site.rows(f"SELECT * FROM {table}") for table in tables] == before


def test_forgetting_a_buyer_changes_no_figure(acme):
    acme.lists("02-20", status="canceled", canceled_at="02-15")
    acme.lists("04-20", "sub_2", started_at="04-10")
    assert forget_buyer(acme.site.database, "ana@example.com", acme.site.clock.now()) == 2
    acme.lists("05-20", "sub_2", current_period_start="05-10")
    assert "ana@" not in str(acme.site.everything())
    assert acme.months("reactivation_mrr") == [0, 0, 0, 50, 0, 0]


def test_without_personal_data_a_return_is_still_a_reactivation(acme):
    acme.personal_data = False
    acme.lists("02-20", status="canceled", canceled_at="02-15")
    acme.lists("04-20", "sub_2", started_at="04-10")
    assert "ana@" not in str(acme.site.everything())
    assert acme.months("reactivation_mrr") == [0, 0, 0, 50, 0, 0]


def test_status_names_an_unknown_status_but_not_a_pause(acme, site):
    acme.lists("03-20", status="paused")
    acme.lists("03-21", "sub_2", status="in_grace")
    with site.database.read() as connection:
        assert [found.record_id for found in problems.unknown_statuses(connection, "acme")] == ["in_grace"]


def test_the_charges_of_a_subscription_are_found_by_an_index(lite):
    sent = []
    with lite.database.read() as connection:
        connection.connection.driver_connection.set_trace_callback(sent.append)
        bulk.ask_rows(
            connection, schema.metadata.tables["sales"], "acme", "subscription_id", ["sub_1", "sub_2"], ["id"]
        )()
        plan = connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {sent[-1]}").all()
    assert "sales_by_subscription" in str(plan)
