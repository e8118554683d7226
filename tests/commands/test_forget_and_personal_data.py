"""Personal data, looked for in the whole database."""

import json
from datetime import timedelta
from urllib.parse import urlencode

from kiwisync.clock import Clock
from kiwisync.commands.forget import forget_buyer
from kiwisync.engine.deliveries import intake
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator import orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.store.migrate import current_version, migrate
from kiwisync.store.schema import metadata
from tests.support.shops import first

EMAIL = "cliente424242@example.com"
MARK = "424242"
"""It is in the buyer's name, e-mail, CPF, phone, Instagram handle and street."""


def traces(site):
    text = site.everything()
    return [text[max(index - 40, 0) : index + 20] for index in [text.find(MARK)] if index >= 0]


def scatter(site, kiwify):
    """Put the buyer in every place that can hold them. Returns their deliveries."""
    club, now = list(kiwify.products.values())[1], site.clock.now()
    sale = kiwify.add_sale(now - timedelta(days=3), club, status="paid", plan=club["subscriptions"][0], buyer=424242)
    sale["tracking"]["sck"] = f"lead|{EMAIL}"
    sale["tracking"]["src"] = urlencode({"n": sale["customer"]["name"], "e": EMAIL, "cpf": f"000.{MARK}-00"})
    kiwify.sales.put(sale | {"unknown_field": {"copy": sale["customer"]["cpf"]}})
    kiwify.add_sale(status="paid", buyer=7)
    site.sync()
    sale["customer"] |= {"email": EMAIL.upper(), "mobile": f"+5511{MARK}000"}
    kiwify.sales.put(sale)
    site.sync()
    state = orders.subscription("sub-1", club["subscriptions"][0], now, now, "active")
    hook, other = orders.webhook(sale, kiwify.store_id, None, state), kiwify.add_sale(buyer=424242)
    kiwify.sales.remove(other["id"])
    cart = orders.abandoned_cart(kiwify.random, club, kiwify.store_id, now, 424242)
    payloads = [
        hook,
        hook | {"Customer": {"full_name": sale["customer"]["name"]}, "TrackingParameters": None},
        hook | {"order_id": "held-1", "store_id": "another"},
        hook | {"order_id": "bad-1", "created_at": "never"},
        orders.normalized(sale, state),
        {"url": f"https://hooks.example/?token={MARK}", "order": cart},
        other | {"net_amount": "unreadable"},
    ]
    site.load(*payloads)
    bodies = [json.dumps(hook)[:-9], json.dumps({"data": cart}), urlencode({"email": EMAIL})]
    odd = [intake.parse("kiwify", PLATFORMS["kiwify"], "webhook", it.encode(), {}) for it in bodies]
    with site.database.write() as connection:
        intake.accept(connection, odd, site.settings.personal_data, now)
    site.run("replay")
    return payloads


def test_forget_erases_the_buyer_everywhere_and_for_good_and_the_figures_stay(site, kiwify, cli):
    scatter(site, kiwify)
    assert (traces(site) != [], site.count("sync_changes", "table_name = 'buyers'") > 0) == (True, True)
    figures = site.snapshot(["bi_daily_sales", "bi_recurring_revenue", "sale_splits"])
    result = cli(site, "forget", f" {EMAIL.title()} ", "--json")
    assert (result.code, result.json(), MARK in result.err) == (0, {"records": 3}, False)
    assert (traces(site), site.snapshot(figures)) == ([], figures)
    assert site.column("SELECT email FROM buyers") == ["cliente000007@example.com"]

    assert (site.run("backfill_sales").updated, site.run("replay").updated) == (0, 0)
    scatter(site, kiwify)
    assert (traces(site), site.count("sales"), site.count("buyers")) == ([], 4, 2)
    assert site.count("sales", "customer_key IS NULL") == 2


def test_a_dry_run_of_forget_says_what_would_be_erased_and_writes_nothing(site, kiwify, cli):
    scatter(site, kiwify)
    before = site.snapshot(metadata.tables)
    text, found = cli(site, "forget", EMAIL, "--dry-run"), cli(site, "forget", EMAIL, "--dry-run", "--json").json()
    assert (text.code, site.snapshot(before), MARK in text.out) == (0, before, False)
    assert "Would erase the buyer from 1 cart, 1 subscription, 1 sale, " in text.out
    assert "No record has that e-mail" in cli(site, "forget", "nobody@example.com", "--dry-run").out
    assert cli(site, "forget", EMAIL, "--json").json()["records"] == found["records"] == len(found["places"])
    after = site.snapshot(found["payloads"])
    assert {table: len(set(rows) - set(before[table])) for table, rows in after.items()} == found["payloads"]


def test_a_dry_run_of_forget_does_not_migrate(empty_site, cli):
    migrate(empty_site.database, "0002")
    assert "Run `kiwisync migrate`" in cli(empty_site, "forget", EMAIL, "--dry-run").err
    assert current_version(empty_site.database) == "0002"


def test_forget_finds_a_buyer_whose_email_was_corrected_since(site, kiwify):
    sale = kiwify.add_sale(buyer=424242)
    site.load(sale)
    site.load(sale | {"customer": {"email": "corrected@example.com"}})
    assert (forget_buyer(site.database, EMAIL, Clock().now()), traces(site)) == (1, [])


def test_forget_leaves_alone_an_address_that_only_contains_the_given_one(site, kiwify):
    site.load(kiwify.add_sale(buyer=424242))
    assert (forget_buyer(site.database, EMAIL[1:], Clock().now()), site.count("buyers")) == (0, 1)
    assert site.count("sync_payloads", f"payload LIKE '%{EMAIL}%'") == 1


def test_with_personal_data_off_none_is_ever_stored_and_repeat_buyers_still_count(site, kiwify):
    site.general["personal_data"] = False
    scatter(site, kiwify)
    assert (traces(site), site.count("buyers"), "192.0.2.77" in site.everything()) == ([], 0, False)
    keys = [set(site.column(f"SELECT customer_key FROM {table}")) for table in ("sales", "abandoned_carts")]
    assert (len(keys[0]), keys[1] < keys[0], None in keys[0]) == (2, True, False)
    assert site.run("backfill_sales").updated == 0


def test_personal_data_stays_out_of_what_is_printed(site, kiwify, cli):
    sale = kiwify.add_sale(buyer=424242)
    site.sync()
    kiwify.sales.put(sale | {"customer": sale["customer"] | {"name": f"Outro {MARK}"}})
    kiwify.sales.put(sale | {"id": "bad", "net_amount": EMAIL})
    commands = ["sync --dry-run", "verify --full --json", "sync -v --json", "status --problems", "check", "report"]
    results = [cli(site, *command.split()) for command in commands]
    assert "name: (personal)" in results[0].out
    printed = "".join(result.out + result.err for result in results)
    assert MARK not in printed + (site.folder / "kiwisync-report.html").read_text()


def test_a_renewal_without_an_email_does_not_bring_a_forgotten_subscriber_back(site, kiwify):
    club, now = list(kiwify.products.values())[1], site.clock.now()
    state = orders.subscription("sub-1", club["subscriptions"][0], now, now, "active")
    first, renewal = (orders.webhook(kiwify.add_sale(buyer=424242), kiwify.store_id, None, state) for _ in range(2))
    cart = orders.normalized(kiwify.add_sale(buyer=424242)) | {"order": None}
    site.load(first, cart)
    forget_buyer(site.database, EMAIL, now)
    renewal["Customer"]["email"] = None
    site.load(renewal)
    site.run("replay")
    assert (traces(site), site.count("sales"), site.count("abandoned_carts")) == ([], 2, 1)


def test_a_buyers_name_cannot_erase_a_sales_status(site, kiwify):
    site.general["personal_data"] = False
    site.load(kiwify.add_sale(status="refunded") | {"customer": {"name": "Refunded"}})
    assert site.one("SELECT status FROM sales") == "refunded"


def test_forget_refuses_a_database_without_tables(empty_site, cli):
    result = cli(empty_site, "forget", EMAIL)
    assert (result.code, "no kiwisync tables" in result.err) == (1, True)


def test_forget_reaches_a_payload_set_aside_on_a_platform_that_has_no_buyers(lite, cli):
    email = "ana@example.com"
    lite.load(first(lite.add(Chargefy)), {"order": {"customer": {"email": email}}})
    assert email in lite.everything()
    assert (cli(lite, "forget", email).code, email in lite.everything()) == (0, False)
