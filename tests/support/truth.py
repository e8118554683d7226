"""What the tables must hold for a simulated account, worked out without kiwisync's mappers.

Every field that the simulator sends becomes an expected column, by its own name unless it is renamed here. So a
field that the product drops is a difference too.
"""

import json
import re
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from importlib import import_module

from kiwisync.store.schema import metadata

_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_JSON = {"metadata", "requests_by_status", "options", "label_translations"}
_MONEY = {"price", "setup_fee", "net_amount", "charge_amount", "product_base_price", "settlement_amount", "fee"}
_MONEY |= {"sale_tax_amount", "shipping_price", "amount", "old_price", "cost_per_item", "unit_price", "flat_price"}
_PERIODS = {"monthly": ("month", 1), "quarterly": ("month", 3), "annually": ("year", 1)}
_CATALOGUE = {
    "kiwify": "links bumps offers event_settings event_batches subscriptions revenue_partners shipping_options",
    "chargefy": "prices",
    "recurrente": "prices custom_fields",
    "selectwin": "prices variants price_tiers",
}


def columns(payload, skip=(), prefix="", **renames):
    row = {}
    for key, value in (payload or {}).items():
        if key not in skip:
            name = prefix + renames.get(key, re.sub("[A-Z]", lambda match: f"_{match[0].lower()}", key))
            row[f"{name}_cents" if name in _MONEY else name] = value
    return row


def _kiwify(product, add):
    tables = _CATALOGUE["kiwify"].split()
    add("products", columns(product, tables))
    for link in product["links"]:
        add("links", link | {"url": f"https://{'' if link['is_sales_page'] else 'pay.'}kiwify.com.br/{link['id']}"})
    for bump in product["bumps"]:
        row = columns(bump, ["link", "properties"]) | columns(bump["link"], prefix="link_")
        add("bumps", row | columns(bump["properties"], color="properties_color"))
    for table in ("offers", "event_batches", "shipping_options", "subscriptions"):
        for item in product[table]:
            period = _PERIODS.get(item.get("frequency"))
            billing = {"billing_interval": period[0], "billing_interval_count": period[1]} if period else {}
            add(table, columns(item) | billing | {"currency": product["currency"]})
    for item in product["revenue_partners"]:
        key = f"{item['account_id']}@{item['start_date'][:19]}Z"
        add("revenue_partners", columns(item, account_id="partner_account_id") | {"id": key})
    if event := product["event_settings"]:
        add("event_settings", columns(event, ["address"]) | event["address"] | {"id": product["id"]})


def _chargefy(product, add):
    row = columns(product, ["object", "prices", "is_active"], default_price="default_price_id")
    add("products", row | {"status": "active" if product["is_active"] else "inactive"})
    for price in product["prices"]:
        row = columns(price, ["object", "product", "recurring"], unit_amount="amount", is_active="active")
        names = {"interval": "billing_interval", "interval_count": "billing_interval_count"}
        recurring = columns(price["recurring"], trial_period_days="trial_days", **names)
        add("prices", {"billing_interval": None} | row | recurring | {"currency": price["currency"].upper()})


def _recurrente(product, add):
    row = columns(product, ["prices", "custom_fields"])
    add("products", row | {"storefront_link": f"https://{product['storefront_link']}"})
    for price in product["prices"]:
        names = {"free_trial_interval": "trial_interval", "free_trial_interval_count": "trial_interval_count"}
        names |= {"periods_before_automatic_cancellation": "cycles", "charge_type": "type"}
        row = columns(price, amount_in_cents="amount", **names)
        add("prices", {key: value or None if "interval" in key else value for key, value in row.items()})
    for field in product["custom_fields"]:
        add("custom_fields", columns(field, label="label_translations") | {"label": field["label"]["_original"]})


def _selectwin(product, add):
    add(
        "products",
        columns(product, ["variants", "enabled"]) | {"status": "active" if product["enabled"] else "inactive"},
    )
    for variant in product["variants"]:
        add("variants", columns(variant, ["productId", "pricing"], enabled="active", primary="is_primary"))
        pricing, names = (
            variant["pricing"],
            {"unitPrice": "amount", "daysTrial": "trial_days", "schema": "pricing_schema"},
        )
        names |= {"billingFrequency": "frequency", "billingFrequencyCount": "billing_interval_count"}
        names |= {"billingExactDay": "billing_cycle_anchor_day", "transformQuantity": "package_size"}
        trial = {"trial_interval": pricing["daysTrial"] and "day", "trial_interval_count": pricing["daysTrial"]}
        row = columns(pricing, ["tiers"], **names) | trial
        add("prices", row | {"id": variant["id"], "active": variant["enabled"], "billing_interval": "month"})
        for place, tier in enumerate(pricing["tiers"] or [], 1):
            add("price_tiers", columns(tier) | {"id": f"{variant['id']}:{place}", "price_id": variant["id"]})


def _sale(sale, add):
    private = {key: sale[key] for key in ("card_last_digits", "boleto_url")}
    nested = ["product", "shipping", "customer", "payment", "tracking", "revenue_partners", "affiliate_commission"]
    row = columns(sale, [*nested, *private]) | sale["tracking"] | columns(sale["shipping"], prefix="shipping_")
    row |= columns(sale["product"], id="product_id", name="product_name")
    row |= columns(sale["payment"], net_amount="payment_net_amount_cents")
    # Brasília has been three hours behind UTC all year round since 2019.
    add("sales", row | {"sale_date": (datetime.fromisoformat(sale["created_at"]) - timedelta(hours=3)).date()})
    customer = sale["customer"]
    add("buyers", columns(customer, ["address"], id="customer_id") | customer["address"] | private | {"id": sale["id"]})
    for place, item in enumerate(sorted(sale["revenue_partners"], key=lambda item: -item["net_amount_split"]), 1):
        names = {"net_amount_split": "amount", "charge_amount_split": "charge_amount", "legal_name": "name"}
        add("sale_splits", columns(item, account_id="partner_account_id", **names) | {"id": f"partner-{place}"})
    if sale["affiliate_commission"]:
        add("sale_splits", columns(sale["affiliate_commission"], document="document_id") | {"id": "affiliate-1"})


def catalogue_tables(platform):
    return ["products", *_CATALOGUE[platform].split()]


def catalogue_rows(platform, product):
    """Return a product's expected rows, by their table and id."""
    rows = {}
    globals()[f"_{platform}"](product, lambda table, row: rows.update({(table, row["id"]): row}))
    return rows


def plain(value, column=""):
    """The same value from either database or from a payload."""
    if isinstance(value, str) and column in _JSON:
        return json.loads(value)
    if isinstance(value, str) and _TIME.match(value):
        value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).astimezone(UTC)
    if isinstance(value, date):
        return value.isoformat()
    return float(value) if isinstance(value, Decimal) else value


def differences(site, name=None, streams=("products", "sales"), forgotten=()):
    """Between the live rows and the simulator. Empty when they agree. `forgotten` has the e-mails of erased buyers."""
    found = []
    for account in [name] if name else site.upstreams:
        upstream, expected, tables = site.upstreams[account], defaultdict(dict), []
        records = []
        if "products" in streams:
            tables += catalogue_tables(upstream.platform)
            expect = globals()[f"_{upstream.platform}"]
            records += [(expect, item) for item in upstream.products.values() if item.get("status") != "deleted"]
        if "sales" in streams and upstream.platform == "kiwify":
            tables += ["sales", "buyers", "sale_splits"]
            records += [(_sale, upstream.sales.get(sale_id)) for sale_id in upstream.sales.entries]
        elif "sales" in streams:
            found += import_module(f"tests.support.truth_{upstream.platform}").differences(site, account, forgotten)
        for expect, record in records:
            expect(record, lambda table, row, key=record["id"], to=expected: to[table].update({(key, row["id"]): row}))
        for table in tables:
            rows = site.dicts(f"SELECT * FROM {table} WHERE account = '{account}' AND deleted_at IS NULL")
            found += compare(table, without(forgotten, table, expected[table]), rows)
    return found


STORE_TABLES = {
    "affiliates": "affiliates",
    "payouts": "payouts",
    "balances": "balances",
    "participants": "event_participants",
    "installments": "installment_plans",
}


def _store_rows(store, with_events):
    def flat(item, name):
        return columns(item[name], prefix=f"{name}_")

    return {
        "affiliates": [
            columns(it, ["director_cpf", "product"])
            | flat(it, "product")
            | {"id": f"{it['affiliate_id']}:{it['product']['id']}"}
            for it in store.affiliates
        ],
        "payouts": list(map(columns, store.payouts)),
        "balances": [
            columns(it, available="available_cents", pending="pending_cents") | {"id": key}
            for key, it in store.balances.items()
        ],
        "event_participants": [
            columns(it, ["external_id"]) | ({"product_id": event} if with_events else {})
            for event, tickets in store.participants.items()
            for it in tickets
        ],
        "installment_plans": [
            columns(
                it,
                ["customer_access", "charges", "product", "customer", "purchase_order"],
                total_amount="total_amount_cents",
                interest_total="interest_total_cents",
            )
            | it["customer_access"]
            | it["customer"]
            | flat(it, "product")
            | flat(it, "purchase_order")
            | {"installments_paid": len(it["charges"]["completed"])}
            for it in store.plans
        ],
        "installment_charges": [
            columns(charge)
            | {"id": str(charge["installment_number"]), "installment_plan_id": it["id"], "is_future": name == "future"}
            for it in store.plans
            for name, charges in it["charges"].items()
            for charge in charges
        ],
    }


def store_differences(site, streams=STORE_TABLES, with_events=True, forgotten=()):
    """Like `differences`, for the streams that need further scopes. Of the balances, the latest count."""
    expected, found = _store_rows(site.upstreams["kiwify"].store, with_events), []
    for table in [*(STORE_TABLES[name] for name in streams), *(["installment_charges"] * ("installments" in streams))]:
        rows = site.dicts(f"SELECT * FROM {table} WHERE deleted_at IS NULL ORDER BY id")
        rows = [row | {"id": row["id"].partition("@")[0]} for row in rows]
        found += compare(table, without(forgotten, table, {_place(table, it): it for it in expected[table]}), rows)
    return found


def without(forgotten, table, expected):
    """Return the expected rows as they must be once the buyers with these e-mails are erased."""
    if table == "buyers":
        return {key: row for key, row in expected.items() if row["email"] not in forgotten}
    if not forgotten:
        return expected
    blank = {column.name: None for column in metadata.tables[table].c if column.info.get("personal")}
    return {key: row | blank if row.get("email") in forgotten else row for key, row in expected.items()}


def _place(table, row):
    return row[metadata.tables[table].info.get("parent_key", "id")], row["id"]


def compare(table, expected, rows):
    stored = {_place(table, row): row for row in rows}
    found = [f"{table} {key} is missing" for key in expected.keys() - stored.keys()]
    found += [f"{table} {key} is extra" for key in stored.keys() - expected.keys()]
    for key in expected.keys() & stored.keys():
        for column, value in expected[key].items():
            if plain(stored[key][column], column) != plain(value):
                found.append(f"{table} {key} {column} is {stored[key][column]!r}, not {value!r}")
    return found


def repeated_history(site, was_filled=False):
    """Each change must start where the one before it ended. One that stands twice does not.

    An upgrade's fill puts a value in place of a null with no history. Only older releases log `payee_key`.
    """
    last, found = {}, []
    for change in site.dicts("SELECT * FROM sync_changes ORDER BY id"):
        key = tuple(change[part] for part in ("account", "table_name", "record_id", "row_id", "field"))
        if change["old_value"] == change["new_value"] or last.get(key, change["old_value"]) != change["old_value"]:
            found.append(f"history of {key} breaks at change {change['id']}")
        last[key] = change["new_value"]
        if was_filled and (last[key] is None or change["field"] == "payee_key"):
            del last[key]
    return found


class Witness:
    """Looks at the tables now and then. A value that has changed since the last look must have more history."""

    WATCHED = (
        ("products", "id", "name"),
        ("products", "id", "deleted_at IS NULL"),
        ("offers", "product_id", "price_cents"),
        ("prices", "product_id", "amount_cents"),
        ("sales", "id", "status"),
    )

    def __init__(self, site):
        self.site, self.unrecorded, self._seen = site, [], {}

    def look(self):
        with self.site.database.read(snapshot=True) as connection:
            for table, parent, watched in self.WATCHED:
                changes = f"""SELECT count(*) FROM sync_changes h WHERE h.account = t.account
                    AND table_name = '{table}' AND record_id = t.{parent} AND row_id = t.id
                    AND field = '{watched.split()[0]}'"""
                query = f"SELECT account, {parent}, id, {watched}, ({changes}) FROM {table} t"
                for *key, value, count in connection.exec_driver_sql(query):
                    before = self._seen.get((table, watched, *key), (value, count))
                    if value != before[0] and count == before[1]:
                        self.unrecorded.append(f"{table} {key} {watched} became {value!r} with no history")
                    self._seen[table, watched, *key] = value, count
