"""The report's numbers, from the same views that BI tools read."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import groupby
from typing import Any

import sqlalchemy as sa

from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import changes
from kiwisync.store.schema.catalogue import products

DAYS = 90
_TOP = 6
_TOTALS = ("net_revenue", "gross_revenue", "fees", "paid_sales", "refunds", "chargebacks", "paid_sales_without_net")

Rows = Sequence[sa.RowMapping]


@dataclass(frozen=True)
class SalesSection:
    """One account in one currency."""

    account: str
    currency: str
    by_day: dict[date, float]
    totals: dict[str, Any]
    products: Rows
    campaigns: Rows


@dataclass(frozen=True)
class RecentChange:
    at: datetime
    account: str
    subject: str
    what: str


def _rows(connection: sa.Connection, sql: str, **values: Any) -> Rows:
    bound: list[sa.BindParameter[Any]] = [
        sa.bindparam(name, value, sa.Text(), expanding=True) if isinstance(value, list) else sa.bindparam(name, value)
        for name, value in values.items()
    ]
    return connection.execute(sa.text(sql).bindparams(*bound)).mappings().all()


def sales(connection: sa.Connection, accounts: Sequence[str], today: date) -> list[SalesSection]:
    sections = []
    for account in accounts:
        # An account that has stopped selling shows its last days, not an empty chart.
        dated = """SELECT max(sale_date) AS day FROM sales
            WHERE account = :account AND deleted_at IS NULL AND sale_date IS NOT NULL AND sale_date <= :today"""
        if (newest := _rows(connection, dated, account=account, today=today)[0]["day"]) is None:
            continue
        latest = _day(newest)
        last = today if (today - latest).days < DAYS else latest
        period = {"account": account, "first": last - timedelta(days=DAYS - 1), "last": last}
        where = "account = :account AND sale_date BETWEEN :first AND :last"
        daily = _rows(connection, f"SELECT * FROM bi_daily_sales WHERE {where}", **period)
        top = {
            view: _rows(
                connection,
                f"""SELECT currency, {label} AS label, sum(paid_sales) AS paid, sum(net_revenue) AS net FROM {view}
                WHERE {where} GROUP BY currency, {keys} HAVING sum(paid_sales) > 0 ORDER BY net DESC, label""",
                **period,
            )
            for view, keys, label in (
                ("bi_product_sales", "product_id", "coalesce(max(product_name), product_id, 'unknown')"),
                (
                    "bi_campaign_sales",
                    "utm_source, utm_campaign",
                    "coalesce(utm_source || ' / ' || utm_campaign, utm_source, utm_campaign, 'no campaign')",
                ),
            )
        }
        for currency in {row["currency"] for row in daily}:
            rows = [row for row in daily if row["currency"] == currency]
            by_day = {last - timedelta(days=back): 0.0 for back in reversed(range(DAYS))}
            by_day |= {_day(row["sale_date"]): float(row["net_revenue"]) for row in rows}
            totals = {name: sum(row[name] for row in rows) for name in _TOTALS}
            leaders = ([row for row in found if row["currency"] == currency][:_TOP] for found in top.values())
            sections.append(SalesSection(account, currency or "no currency", by_day, totals, *leaders))
    return sorted(sections, key=lambda section: (section.account, -section.totals["paid_sales"], section.currency))


def recurring(connection: sa.Connection, accounts: Sequence[str]) -> list[dict[str, Any]]:
    plans = _rows(
        connection,
        """SELECT account, coalesce(currency, '') AS currency, max(product_name) AS product, plan_name,
            sum(active_subscribers) AS active, sum(late_subscribers) AS late, sum(canceled_subscribers) AS canceled,
            sum(coalesce(mrr, 0) + coalesce(late_mrr, 0)) AS mrr, sum(unpriced_subscribers) AS unpriced
        FROM bi_recurring_revenue WHERE account IN :accounts
        GROUP BY account, coalesce(currency, ''), product_id, plan_id, plan_name
        ORDER BY 1, 2, active DESC, plan_name""",
        accounts=list(accounts),
    )
    months = mrr_by_month(connection, accounts)
    return [
        {
            "account": account,
            "currency": currency,
            "plans": list(rows),
            "months": [row for row in months if (row["account"], row["currency"]) == (account, currency)],
        }
        for (account, currency), rows in groupby(plans, lambda row: (row["account"], row["currency"]))
    ]


def mrr_by_month(connection: sa.Connection, accounts: Sequence[str]) -> Rows:
    sql = """SELECT account, coalesce(currency, '') AS currency, month, sum(mrr) AS mrr, sum(late_mrr) AS late_mrr,
            sum(estimated_mrr) AS estimated_mrr, sum(subscribers) AS subscribers
        FROM bi_mrr_monthly WHERE account IN :accounts GROUP BY 1, 2, 3 ORDER BY 1, 2, 3"""
    return _rows(connection, sql, accounts=list(accounts))


def tickets(connection: sa.Connection, accounts: Sequence[str]) -> Rows:
    sql = "SELECT * FROM bi_ticket_availability WHERE account IN :accounts ORDER BY product_name, batch_name LIMIT 40"
    return _rows(connection, sql, accounts=list(accounts))


def recent_changes(connection: sa.Connection, accounts: Sequence[str], with_sales: bool = False) -> list[RecentChange]:
    """Of the catalogue's tables, less the partners', which name people."""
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
    rows = connection.execute(query.order_by(changes.c.id.desc()).limit(15))
    return [RecentChange(row.changed_at, row.account, _subject(row), _what(row)) for row in rows]


def _subject(row: Any) -> str:
    if row.table_name == "sales":
        return f"Sale {row.record_id[:8]}"
    part = "" if row.table_name == "products" else f" ({row.table_name.replace('_', ' ')})"
    return f"{row.name or row.record_id}{part}"


def _what(row: Any) -> str:
    if row.field == "deleted_at":
        return "removed" if row.action == "delete" else "restored"
    money = row.field.endswith("_cents")
    old, new = (
        "none" if value is None else f"{Decimal(value) / 100:,.2f}" if money and value.isdecimal() else value[:80]
        for value in (row.old_value, row.new_value)
    )
    return f"{row.field.removesuffix('_cents').replace('_', ' ')} from {old} to {new}"


def _day(value: date | str) -> date:
    return date.fromisoformat(value) if isinstance(value, str) else value
