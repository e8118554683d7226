"""One buyer arrives by every way in. Afterwards, no table, view or statistic may hold any of their values."""

import json
import re
import stat
from datetime import timedelta
from urllib.parse import urlencode

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.engine.deliveries import intake
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator import exports, orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.names import relations
from kiwisync.store.schema import metadata
from tests.support import postgres
from tests.support.sheets import bring

EMAIL, CPF, NAME = "zuleica.q@example.net", "73194628550", "Zuleica Quaresmeira"
ADDRESS = {
    "street": "Travessa Inventadíssima",
    "number": "9173-Z",
    "complement": "Fundos Azuis",
    "neighborhood": "Jardim Nenhures",
    "city": "Vila Quimera",
    "state": "ZQ",
    "zipcode": "97531-864",
}
CUSTOMER = {"id": "customer-zq", "name": NAME, "email": EMAIL, "cpf": CPF, "mobile": "+5500987162534"}
CUSTOMER |= {"instagram": "zuzu_inventa", "country": "BR", "address": ADDRESS}
VALUES = [
    *("zuleica", "quaresmeira", "customer-zq", "zuzu_inventa", r"731\W?946\W?285", r"8716\W?2534", r"192\.0\.2\.77"),
    *("inventadíssima", "9173-z", "fundos azuis", "nenhures", "quimera", "'zq'", '"zq"', "97531-864"),
    *("boleto-zq", "barcode-zq", "pix-zq", "access-zq", "qr-zq", "key-zq", "line-zq", "11222333000181", "z9q1"),
]
COPIES = {
    "src": "tel-00987162534",
    "sck": "(00) 98716-2534",
    "s1": "987162534",
    "s2": "731.946.285-50",
    "s3": "@zuzu_inventa",
    "utm_term": urlencode({"n": NAME, "e": EMAIL}),
}


def found(site):
    """Each table, view or file that holds one of the buyer's values, with those values."""
    names = [name for name, _ in relations(site.database)]
    texts = {name: repr(site.rows(f"SELECT * FROM {name}")) for name in names}
    if site.is_sqlite:
        texts["the file"] = site.everything()
    else:
        samples = "SELECT most_common_vals::text, histogram_bounds::text FROM pg_stats WHERE schemaname = 'public'"
        texts["pg_stats"] = repr(site.rows(samples))
    hits = {name: [value for value in VALUES if re.search(value, text.lower())] for name, text in texts.items()}
    return {name: values for name, values in hits.items() if values}


def arrive(site, kiwify):
    """Bring the buyer in from every source."""
    club, now = list(kiwify.products.values())[1], site.clock.now()
    plan = club["subscriptions"][0]

    def buy():
        sale = orders.sale(kiwify.random, club, now - timedelta(days=3), now, status="paid", plan=plan)
        sale["tracking"] |= COPIES
        return sale | {"customer": CUSTOMER, "boleto_url": "https://b.example/boleto-zq", "card_last_digits": "z9q1"}

    def state(name):
        return orders.subscription(name, plan, now, now, "active")

    sale, moved_on = kiwify.sales.put(buy()), kiwify.sales.put(buy())
    site.sync()
    kiwify.sales.put(moved_on | {"tracking": dict.fromkeys(COPIES)})  # the copies are now only in the history
    site.sync()

    hook = orders.webhook(buy(), kiwify.store_id, None, state("sub-1"))
    hook |= {"boleto_barcode": "barcode-zq", "pix_code": "pix-zq", "access_url": "https://m.example/access-zq"}
    hook["Customer"] |= {"first_name": "Zuleica", "cnpj": "11222333000181"}
    relayed = orders.normalized(buy(), state("sub-2"))
    relayed["customer"]["address"] = ADDRESS | {"postal_code": ADDRESS["zipcode"]}
    relayed["shipping"] = {"delivery_address": relayed["customer"]["address"]}
    relayed["subscription"]["cancellation_reason"] = f"Pedido de {NAME}"
    relayed["payment"]["payment_method"] |= {"qrcode_url": "qr-zq", "pix_key": "key-zq", "digitable_line": "line-zq"}
    late = hook | {"order_id": None, "webhook_event_type": "subscription_late", "Customer": {"CPF": CPF}}
    cart = orders.abandoned_cart(kiwify.random, club, kiwify.store_id, now, 1)
    cart |= {"name": NAME, "email": EMAIL, "cpf": CPF, "phone": CUSTOMER["mobile"]}
    nameless = {"Customer": {"full_name": NAME}, "TrackingParameters": None}
    site.load(
        hook,
        late,
        late | {"updated_at": "2099-01-01 10:00", "Customer": {"full_name": NAME}},
        late | {"store_id": "another"} | nameless,
        late | {"webhook_event_type": "something_new"} | nameless,
        late | {"subscription_id": "sub-3", "Subscription": state("sub-3"), "Customer": {"CPF": COPIES["s2"]}},
        late | {"subscription_id": None, "Subscription": None},
        hook | {"created_at": "never", "subscription_id": None, "Subscription": None} | nameless,
        relayed,
        orders.normalized(buy()) | {"order": None},
        cart,
        cart | {"id": "cart-without-email", "email": None},
        buy() | {"net_amount": "unreadable"},
        buy() | {"installments": NAME},
    )
    bodies = [json.dumps(hook)[:-9], json.dumps(late)[:-9]]
    broken = [intake.parse("kiwify", PLATFORMS["kiwify"], "webhook", it.encode(), {}) for it in bodies]
    with site.database.write() as connection:
        intake.accept(connection, broken, site.settings.personal_data, now)

    event = {"id": "event-1", "event_batches": [{"id": "batch-1", "name": "Lote"}]}
    ticket = kiwify.store.add_participant(event, sale)
    affiliate = kiwify.store.add_affiliate(club, EMAIL, now)
    site.load(
        ticket,
        ticket | {"id": "ticket-without-email", "email": None},
        ticket | {"id": "unreadable-ticket", "created_at": "never"},
        kiwify.store.add_plan(sale, 3, now),
        affiliate | {"name": NAME, "company_name": f"{NAME} ME", "company_cnpj": "11222333000181", "director_cpf": CPF},
    )
    rows = exports.sales([buy(), buy(), buy()], now)
    bring(site, [rows[0], rows[1] | {"Valor líquido": "muito"}, rows[2] | {"Email": ""}], "sales.csv")
    row = exports.subscription([sale], now, now)
    bring(site, [row, row | {"Customer Email": ""}], "subscriptions.csv")
    bring(site, [exports.cart(cart | {"id": "exported0cart00001"})], "carts.csv")
    site.run("replay")
    if not site.is_sqlite:
        with postgres.connect(site.url) as owner:
            owner.execute(f"ANALYZE {', '.join(metadata.tables)}")


def test_no_value_of_the_buyer_outlives_forget(site, kiwify):
    arrive(site, kiwify)
    before = found(site)
    assert {value for values in before.values() for value in values} == set(VALUES)
    personal = {name for name, table in metadata.tables.items() if any(it.info.get("personal") for it in table.c)}
    personal -= {"listed_subscriptions"}  # Kiwify has no such list, so test_listed_subscriptions.py covers it.
    assert before.keys() >= personal | {"bi_sales", "sync_changes", "the file" if site.is_sqlite else "pg_stats"}
    figures = site.snapshot(["bi_daily_sales", "bi_mrr_monthly"])

    forget_buyer(site.database, EMAIL, site.clock.now())
    assert found(site) == {}
    assert site.count("buyers") == 0
    site.run("backfill_sales")
    site.run("replay")
    assert found(site) == {}
    assert site.snapshot(figures) == figures


def test_another_address_with_the_same_cpf_is_not_erased(lite):
    kiwify = lite.add(Kiwify)
    lite.load(*(kiwify.add_sale() | {"customer": CUSTOMER | {"email": it}} for it in (EMAIL, "other@example.net")))
    forget_buyer(lite.database, EMAIL, lite.clock.now())
    assert lite.column("SELECT email FROM buyers") == ["other@example.net"]


@pytest.mark.parametrize("name", ["buyers.csv", "buyers.xlsx"])
def test_a_new_file_from_sql_is_private_and_rights_that_the_user_gave_stay(lite, cli, name):
    file = lite.folder / name
    cli(lite, "sql", "SELECT * FROM buyers", "--output", file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    file.chmod(0o640)
    cli(lite, "sql", "SELECT * FROM buyers", "--output", file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o640
