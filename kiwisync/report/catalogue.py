"""This module reads the latest rows of `sync_changes`, which the demo prints."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any

import sqlalchemy as sa

from kiwisync.report.wording import Wording
from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import changes
from kiwisync.store.schema.catalogue import products


@dataclass(frozen=True)
class RecentChange:
    at: datetime
    account: str
    subject: str
    what: str


def recent_changes(
    connection: sa.Connection, accounts: Sequence[str], words: Wording, with_sales: bool = False
) -> list[RecentChange]:
    """Return the latest changes to the catalogue. Those to revenue partners are left out, because they name people."""
    tables = [table.name for table in metadata.tables.values() if table.info.get("parent", table.name) == "products"]
    shown = changes.c.table_name.in_(set(tables) - {"revenue_partners"}) & (changes.c.field != "updated_at")
    if with_sales:
        shown |= (changes.c.table_name == "sales") & (changes.c.field == "status")
    product = (products.c.account == changes.c.account) & (products.c.id == changes.c.record_id)
    with_its_product = (changes.c.table_name != "products") & (changes.c.changed_at == products.c.deleted_at)
    query = (
        sa.select(changes, products.c.name)
        .outerjoin(products, product)
        .where(changes.c.account.in_(accounts), shown, ~sa.func.coalesce(with_its_product, False))
    )
    found = connection.execute(query.order_by(changes.c.id.desc()).limit(15))
    return [RecentChange(row.changed_at, row.account, _subject(row), _what(row, words)) for row in found]


def _subject(row: Any) -> str:
    if row.table_name == "sales":
        return f"Sale {row.record_id[:8]}"
    part = "" if row.table_name == "products" else f" ({row.table_name.replace('_', ' ')})"
    return f"{row.name or row.record_id}{part}"


def _what(row: Any, words: Wording) -> str:
    if row.field == "deleted_at":
        return words.gettext("removed") if row.action == "delete" else words.gettext("restored")

    def shown(value: str | None) -> str:
        if value is None:
            return words.gettext("none")
        return (
            words.money(Decimal(value) / 100, None)
            if row.field.endswith("_cents") and value.isdecimal()
            else value[:80]
        )

    field = row.field.removesuffix("_cents").replace("_", " ")
    values = {"field": field, "old": shown(row.old_value), "new": shown(row.new_value)}
    return words.gettext("%(field)s from %(old)s to %(new)s") % values
