"""This module puts the catalogue's recent changes into words that a seller reads."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.report.catalogue_labels import FIELDS, VALUES
from kiwisync.report.queries import Row, Selection, rows
from kiwisync.report.wording import Wording

MOST = 100

# Prices come first among the changes of one sync, so that a long edit does not push them off the list.
_LATEST = f"""SELECT * FROM bi_catalog_changes WHERE {{selected}}
    ORDER BY changed_at DESC, coalesce(field, '') <> 'price', product_name, product_id, kind, item_id, field
    LIMIT {MOST}"""
# The view names a tier of a price in English, as in "Monthly, tier 2".
_TIER = re.compile(r"(?:^|(?<=, ))tier (\d+)$")


class Change(NamedTuple):
    at: datetime
    subject: str
    what: str


def latest(connection: sa.Connection, selection: Selection, words: Wording) -> list[Change]:
    found = rows(connection, _LATEST.format(selected=selection.condition()), **selection.values)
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
    if row["kind"] == "price" and (tier := _TIER.search(name)):
        name = name[: tier.start()] + words.gettext("tier %(number)s") % {"number": tier[1]}
    kind = words.kind(row["kind"])
    item = name if kind.casefold() in name.casefold().split() else f"{kind} {name}"
    return words.gettext("%(item)s, of %(product)s") % {"item": _short(item), "product": product}


def _what(row: Row, words: Wording) -> str:
    _ = words.gettext
    if row["action"] != "changed":
        return {"added": _("added"), "removed": _("removed"), "restored": _("restored")}[row["action"]]
    label = words.named(FIELDS, field := row["field"])
    old = _value(field, row["old_value"], row["old_currency"], words)
    new = _value(field, row["new_value"], row["currency"], words)
    # The view gives no values for JSON, and two long texts may begin alike. An id would tell a seller nothing.
    if old == new or field.endswith("_id"):
        return _("change of %(field)s") % {"field": label}
    if field in ("price", "active", "status"):
        return f"{old} → {new}"
    return _("%(field)s %(old)s → %(new)s") % {"field": label, "old": old, "new": new}


def _value(field: str, text: str | None, currency: str | None, words: Wording) -> str:
    _ = words.gettext
    if not text:
        return _("blank")
    if currency or field == "price":
        return words.money(Decimal(text), currency)
    if field == "percentage":
        return words.share(Decimal(text), 100, "#,##0.##%")
    if field in ("status", "active"):
        return words.status({"true": "active", "false": "inactive"}.get(text, text))
    if field in VALUES:
        return words.named(VALUES[field], text)
    if field.endswith(("_at", "_date")):
        with suppress(ValueError):
            return words.time(_moment(text))
    return {"true": _("yes"), "false": _("no")}.get(text, text if text.isdecimal() else f"“{_short(text)}”")


def _short(text: str) -> str:
    return text.strip() if len(text) <= 80 else f"{text[:79]}…"
