"""What holds for affiliates, payouts, balances, participants and instalment plans."""

import json
from datetime import timedelta

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator import invent
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.store import DIRECTOR_CPF, EVERY_SCOPE, PIX_KEY
from tests.support.shops import fill_store
from tests.support.truth import STORE_TABLES, store_differences

pytestmark = pytest.mark.databases("either")

# Each stream's table, where the simulator keeps its rows, a field to edit, and a field that must be readable.
CASES = {
    "affiliates": ("affiliates", lambda store: store.affiliates, ("status", "blocked"), "affiliate_id"),
    "payouts": ("payouts", lambda store: store.payouts, ("status", "paid"), "amount"),
    "participants": (
        "event_participants",
        lambda store: next(iter(store.participants.values())),
        ("batch_name", "Outro"),
        "updated_at",
    ),
    "installments": ("installment_plans", lambda store: store.plans, ("status", "paused"), "total_amount"),
    "balances": ("balances", lambda store: list(store.balances.values()), ("available", 7), "pending"),
}
LISTS = [name for name in CASES if name != "balances"]


@pytest.fixture
def shop(site, kiwify):
    return fill_store(kiwify)


def sync(site, stream, **options):
    return site.sync(only=stream, **options).runs[0]


def test_a_first_load_stores_every_field_and_an_idle_run_writes_nothing(site, shop, cli):
    shop.page_cap = 3
    first = site.sync()
    assert ([run.stream for run in first.runs[2:]], first.needs_attention) == (list(STORE_TABLES), False)
    before, shop.requests = site.snapshot(), []
    idle = site.sync()
    assert (store_differences(site), idle.inserted, idle.updated, idle.deleted) == ([], 0, 0, 0)
    assert (site.run("replay").updated, site.snapshot()) == (0, before)
    assert not [it for it in shop.requests if it.path.startswith("/scheduled-installments/")]
    streams = cli(site, "status", "--max-age", "1h", "--json").json()["streams"]
    assert [(it["stale"], next(iter(it["rows"].values()))) for it in streams[2:]] == [
        (False, n) for n in (8, 8, 2, 8, 8)
    ]
    stored = site.everything()
    assert [secret for secret in (DIRECTOR_CPF, PIX_KEY, "entrada") if secret in stored] == []


@pytest.mark.parametrize("stream", CASES)
def test_an_edit_shows_in_verify_and_in_the_history_and_a_bad_row_is_set_aside(site, shop, cli, stream):
    _, rows, (field, value), vital = CASES[stream]
    sync(site, stream)
    row = rows(shop.store)[0]
    row[field] = value
    verified = cli(site, "verify", "--only", stream, "--json").json()
    assert [(it["kind"], it["new"]) for it in verified["differences"]] == [("different", str(value))]
    assert (verified["repair"], site.count("sync_changes")) == ([f"kiwisync sync --only {stream} --account kiwify"], 0)
    sync(site, stream)
    assert (site.column("SELECT new_value FROM sync_changes"), store_differences(site, [stream])) == ([str(value)], [])

    before, good, row[vital] = site.snapshot(), row[vital], ["?"]
    site.clock.advance(days=stream == "installments")  # whose details are read daily
    assert (sync(site, stream).outcome, "set_aside" in site.open_problems(), site.snapshot()) == (
        "attention",
        True,
        before,
    )
    row[vital] = good
    site.clock.advance(days=stream == "installments")
    assert (sync(site, stream).outcome, site.open_problems()) == ("ok", [])


@pytest.mark.parametrize("stream", LISTS)
def test_only_a_complete_listing_deletes_and_never_most_rows_unasked(site, shop, stream):
    table, rows, *_ = CASES[stream]
    sync(site, stream)
    answer, removed = shop.answer, rows(shop.store).pop()

    def overcounting(request):
        response = answer(request)
        if "pagination" in response.body and request.path != "/products":
            response.body["pagination"]["count"] += 1
        return response

    shop.answer = overcounting
    assert (sync(site, stream).deleted, site.open_problems()) == (0, ["incomplete_listing"])
    shop.answer = answer
    assert "delete" in [change.action for change in sync(site, stream, dry_run=True).changes]
    assert (sync(site, stream).records[table]["deleted"], site.open_problems()) == (1, [])
    rows(shop.store).append(removed)
    assert (sync(site, stream).records[table]["updated"], store_differences(site, [stream])) == (1, [])
    rows(shop.store).clear()
    assert (sync(site, stream).deleted, site.open_problems()) == (0, ["deletions_withheld"])
    assert (sync(site, stream, allow_mass_delete=True).outcome, site.count(table, "deleted_at IS NULL")) == ("ok", 0)


def test_a_key_with_only_products_and_sales_pays_nothing_for_them(site, shop, cli):
    shop.scope = "products sales"
    assert [run.stream for run in site.sync().runs] == ["products", "sales"]
    assert sorted(site.column("SELECT stream FROM sync_runs")) == ["products", "sales"]
    shown = "".join(cli(site, command).out for command in ("status", "check", "verify"))
    assert [word for word in (*CASES, "financial") if word in shown] == []
    assert {it.path.split("/")[1] for it in shop.requests} == {"oauth", "products", "sales"}
    refused = cli(site, "sync", "--only", "payouts")
    assert (refused.code, "can withdraw money" in refused.err) == (1, True)


def test_a_lost_scope_needs_a_look_until_it_is_dismissed(site, shop, cli):
    site.sync()
    shop.scope = EVERY_SCOPE.replace("affiliates", "")
    assert [cli(site, "sync").code for _ in range(2)] == [3, 3]
    cli(site, "dismiss", site.one("SELECT id FROM sync_problems WHERE kind = 'scope_lost'"))
    assert [len(site.sync().runs) for _ in range(2)] == [7, 6]
    assert (cli(site, "status", "--max-age", "1h").code, site.count("affiliates", "deleted_at IS NULL")) == (0, 8)


@pytest.mark.parametrize("scope", [EVERY_SCOPE, "products financial"])
def test_balances_are_kept_by_legal_entity_and_business_day(site, shop, scope):
    shop.scope, now = scope, site.clock.now().replace(hour=2)  # still yesterday in São Paulo
    first = next(iter(shop.store.balances.values()))
    for hours, first["available"] in ((0, 100), (2, 200), (5, 300)):
        site.clock.now = lambda hours=hours: now + timedelta(hours=hours)
        sync(site, "balances")
    query = f"SELECT available, is_latest FROM bi_balances WHERE legal_entity_id = '{first['legal_entity_id']}'"
    assert (sorted(site.rows(query)), site.count("balances")) == ([(1, False), (3, True)], 4)


@pytest.mark.parametrize("end_day_counts", [True, False])
def test_no_plan_falls_between_two_windows(lite, end_day_counts):
    kiwify, now = lite.add(Kiwify, 1, sales_since=str(lite.clock.now().date() - timedelta(days=182))), lite.clock.now()
    kiwify.scope, kiwify.store.end_day_counts = EVERY_SCOPE, end_day_counts
    for days in (*range(6), *range(91, 96), 181):
        kiwify.store.add_plan(kiwify.add_sale(now - timedelta(days=days)), 2, now)
    assert (sync(lite, "installments").outcome, lite.count("installment_plans")) == ("ok", 12)


def test_an_affiliate_with_several_users_is_one_row_with_the_sales_of_all(site, shop):
    first, shop.page_cap = shop.store.affiliates[0], 3
    shop.store.affiliates += [first | {"email": "Socio@example.org"}, first]
    product = shop.products[first["product"]["id"]]
    for email, status in ((first["email"], "paid"), ("socio@example.org", "paid"), (first["email"], "refunded")):
        sale = shop.add_sale(product=product, status=status)
        shop.sales.put(sale | {"net_amount": 700, "affiliate_commission": {"email": email, "amount": 300}})
    assert (site.sync().needs_attention, site.count("bi_affiliates")) == (False, 8)
    results = "SELECT affiliate_id, paid_sales, returned_sales, earned, net_revenue FROM bi_affiliates"
    assert site.one(f"{results} WHERE paid_sales > 0") == (first["affiliate_id"], 2, 1, 6, 14)


def test_attendance_and_the_tickets_of_an_event_that_is_no_longer_listed(site, shop):
    ((event, tickets),) = shop.store.participants.items()
    tickets[0]["checkin_at"] = invent.iso(site.clock.now())
    shop.set_status(tickets[1]["order_id"], "refunded")
    site.sync()
    del shop.products[event]
    site.sync()
    figures = "SELECT product_id, sum(tickets), sum(checked_in), sum(returned_tickets) FROM bi_attendance GROUP BY 1"
    assert site.one(figures) == (event, 8, 1, 1)


def test_saved_replies_give_the_same_rows_and_no_secret_is_stored(site, shop):
    store, hook = shop.store, {"id": "h", "name": "Meu", "triggers": [], "token": "token-secreto", "created_at": ""}
    pages = [
        {"pagination": {}, "data": it}
        for it in (store.affiliates, store.payouts, store.get("scheduled-installments", "", {}))
    ]
    pages += [{"pagination": {}, "data": {"available": 1, "participants": it}} for it in store.participants.values()]
    site.sync(only="products")
    site.load(*pages, *store.plans, *store.balances.values(), hook, store.get("account-details", "", {}))
    assert (store_differences(site, with_events=False), site.count("products")) == ([], 5)
    assert site.column("SELECT DISTINCT product_id FROM bi_attendance") == list(store.participants)
    stored = site.everything()
    assert [secret for secret in (DIRECTOR_CPF, PIX_KEY, "entrada", "token-secreto") if secret in stored] == []


@pytest.mark.parametrize("how", ["forget", "store none"])
def test_a_buyer_who_must_not_be_stored_is_in_no_ticket_plan_or_affiliate(site, shop, how):
    event, now = shop.products[next(iter(shop.store.participants))], site.clock.now()
    sale = shop.add_sale(product=event, status="paid", buyer=123456)
    shop.store.add_participant(event, sale)
    shop.store.add_plan(sale, 3, now)
    shop.store.add_affiliate(event, sale["customer"]["email"], now)["company_name"] = sale["customer"]["name"]
    site.general["personal_data"] = how == "forget"
    site.sync()
    if how == "forget":
        assert forget_buyer(site.database, sale["customer"]["email"], now) == 4
    assert "123456" not in site.everything()
    assert (site.sync().updated, site.run("replay").updated, "123456" in site.everything()) == (0, 0, False)
    assert [site.count(table) for table in ("event_participants", "installment_plans", "affiliate_payees")] == [9] * 3


def test_check_tells_of_our_webhook_without_a_secret(lite, cli):
    kiwify = fill_store(lite.add(Kiwify, 5, webhook_token="token-um, token-dois"))

    def told(**changes):
        hook = {"id": "h", "url": "https://a:senha@loja.example/x/webhooks/kiwify?k=senha", "products": "all"}
        kiwify.store.webhooks = [hook | {"triggers": ["compra_aprovada"], "token": "token-dois"} | changes]
        result = cli(lite, "check", "--json", "--verbose")
        assert (result.code, [it for it in ("token-", "senha") if it in result.out + result.err]) == (0, [])
        return json.dumps(result.json()["findings"])

    ours = told()
    for fact in (
        "points at loja.example/webhooks/kiwify",
        "lacks the triggers boleto_gerado",
        "token is ours",
        "withdraw",
    ):
        assert fact in ours
    assert "compra_aprovada" not in ours
    assert "its token is NOT" in told(token="token-tres")
    assert "no webhook points at kiwisync" in told(url="https://crm.example/in")


def test_verify_shows_kiwifys_totals_and_never_fails_on_them(site, shop, cli):
    site.sync()
    answer = shop.answer
    ours = site.one(f"SELECT count(*) FROM sales WHERE sale_date >= '{site.clock.now().date() - timedelta(days=28)}'")
    shop.answer = lambda it: (
        shop.one({"total_sales": 99, "total_net_amount": 12345}) if it.path == "/stats" else answer(it)
    )
    shown = cli(site, "verify", "--only", "sales")
    assert (shown.code, f"99 sales and a net of 123.45. Ours are {ours} paid" in shown.err, ours) == (0, True, 8)
    shop.fail(403, path="/stats")
    shown = cli(site, "verify", "--only", "sales")
    assert (shown.code, "own totals could not be read" in shown.err) == (0, True)


def test_the_report_has_a_card_for_money_to_come_only_when_there_is_data(site, shop, cli):
    def page():
        assert cli(site, "report").code == 0
        return (site.folder / "kiwisync-report.html").read_text(encoding="utf-8")

    site.sync(only="sales")
    assert "Money to come" not in page()
    site.sync()
    card = page().partition("Money to come")[2].partition("</section>")[0]
    due = sum(plan["charges"]["future"][0]["amount"] for plan in shop.store.plans) / 100
    assert [text for text in (">30.00<", ">1.00<", f"R${due:,.2f}", ">80.28<") if text not in card] == []
