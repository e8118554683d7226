"""This module puts the catalogue's recent changes into words that a seller reads."""

from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.report.queries import Row, rows
from kiwisync.report.wording import Wording

MOST = 100

# Prices come first among the changes of one sync, so that a long edit does not push them off the list.
_LATEST = f"""SELECT * FROM bi_catalog_changes WHERE account = :account
    ORDER BY changed_at DESC, coalesce(field, '') <> 'price', product_name, product_id, kind, item_id, field
    LIMIT {MOST}"""


class Change(NamedTuple):
    at: datetime
    subject: str
    what: str


def latest(connection: sa.Connection, account: str, words: Wording) -> list[Change]:
    found = rows(connection, _LATEST, account=account)
    return [Change(_moment(row["changed_at"]), _subject(row, words), _what(row, words)) for row in found]


def _moment(value: datetime | str) -> datetime:
    """SQLite gives a time as text in UTC, with no offset."""
    moment = datetime.fromisoformat(value) if isinstance(value, str) else value
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _subject(row: Row, words: Wording) -> str:
    product = _short(row["product_name"] or row["product_id"])
    if row["kind"] == "product":
        return product
    # A partner has only an account id for a name, and the page has no personal data.
    name = "" if row["kind"] == "partner" or row["item_name"] == row["product_name"] else row["item_name"] or ""
    kind = words.kind(row["kind"])
    item = name if kind.casefold() in name.casefold().split() else f"{kind} {name}"
    return words.gettext("%(item)s, of %(product)s") % {"item": _short(item), "product": product}


def _what(row: Row, words: Wording) -> str:
    _ = words.gettext
    if row["action"] != "changed":
        return {"added": _("added"), "removed": _("removed"), "restored": _("restored")}[row["action"]]
    label = _label(field := row["field"], words)
    old = _value(field, row["old_value"], row["old_currency"], words)
    new = _value(field, row["new_value"], row["currency"], words)
    if old == new:  # The view gives no values for JSON, and two long texts may begin alike.
        return _("change of %(field)s") % {"field": label}
    return f"{old} → {new}" if field in ("price", "active", "status") else f"{label} {old} → {new}"


def _label(field: str, words: Wording) -> str:
    _ = words.gettext
    labels = {
        "price": _("price"),
        "name": _("name"),
        "custom_name": _("name"),
        "description": _("description"),
        "currency": _("currency"),
        "percentage": _("share"),
        "max_tickets": _("tickets"),
        "trial_days": _("days of trial"),
        "setup_fee": _("joining fee"),
        "installments": _("number of instalments"),
        "affiliate_enabled": _("open to affiliates"),
        "billing_interval": _("billing period"),
        "start_date": _("start"),
        "end_date": _("end"),
        "sale_start_at": _("start of sales"),
        "sale_end_at": _("end of sales"),
        "oto_headline": _("headline"),
    }
    return labels.get(field, field.replace("_", " "))


def _value(field: str, text: str | None, currency: str | None, words: Wording) -> str:
    _ = words.gettext
    if text is None:
        return _("none")
    if currency or field == "price":
        return words.money(Decimal(text), currency)
    if field == "percentage":
        return words.share(Decimal(text), 100, "#,##0.##%")
    if field in ("status", "active"):
        return words.status({"true": "active", "false": "inactive"}.get(text, text))
    if field.endswith(("_at", "_date")):
        with suppress(ValueError):
            return words.time(_moment(text))
    return {"true": _("yes"), "false": _("no")}.get(text, text if text.isdecimal() else f"“{_short(text)}”")


def _short(text: str) -> str:
    return text.strip() if len(text) <= 80 else f"{text[:79]}…"
