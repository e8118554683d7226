"""Store when each sale's money came in and went back, the newest names, and a pseudonym for each payee."""

from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
TEXT, FLAG, WHOLE, DAY, INSTANT = sa.Text(), sa.Boolean(), sa.BigInteger(), sa.Date(), sa.DateTime(timezone=True)

# No payload tells of a dispute that was won any more, but the history has the sale's update times around it.
REVERSED = """
    SELECT s.account, s.record_id, s.old_value, t.old_value, t.new_value, a.timezone
    FROM sync_changes s
    JOIN sync_changes t ON t.account = s.account AND t.table_name = 'sales' AND t.record_id = s.record_id
        AND t.field = 'updated_at' AND t.changed_at = s.changed_at
        AND t.old_value IS NOT NULL AND t.new_value IS NOT NULL
    JOIN sync_accounts a ON a.account = s.account
    WHERE s.table_name = 'sales' AND s.field = 'status' AND s.old_value IN ('refunded', 'chargedback')
        AND s.new_value IN ('paid', 'approved')
    ORDER BY s.id"""


def column(name: str, type_: sa.types.TypeEngine[Any], comment: str) -> sa.Column[Any]:
    return sa.Column(name, type_, comment=comment)


def required(name: str, type_: sa.types.TypeEngine[Any], comment: str) -> sa.Column[Any]:
    return sa.Column(name, type_, comment=comment, nullable=False)


def index(name: str, table: str, columns: list[str], where: str | None = None) -> None:
    condition = sa.text(where) if where else None
    op.create_index(name, table, columns, postgresql_where=condition, sqlite_where=condition)


def upgrade() -> None:
    returns = op.create_table(
        "sale_returns",
        required("account", KEY, "The account's name in the settings."),
        required("sale_id", KEY, "The row of `sales` that this belongs to."),
        required("id", KEY, "Its place among the sale's rows, from 1."),
        column("movement", TEXT, "`refund`, `chargeback` or `reversal`."),
        column("moved_at", INSTANT, "The platform's time of it."),
        column(
            "is_dated", FLAG, "False while the platform has given no time, and `moved_at` is when the news was stored."
        ),
        column("movement_date", DAY, "The day of `moved_at` in the business time zone."),
        required("first_seen_at", INSTANT, "When the row was first stored."),
        required("changed_at", INSTANT, "When the row's content last changed here."),
        column("deleted_at", INSTANT, "When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "sale_id", "id"),
        comment="Each time that a sale's money went back, or came again after that.",
    )
    index("sale_returns_by_day", "sale_returns", ["movement_date"])
    op.create_table(
        "sync_names",
        required("account", KEY, "The account's name in the settings."),
        required("kind", KEY, "`product`, `offer` or `plan`."),
        required("id", KEY, "Its id on the platform."),
        required("name", TEXT, "Its name on that sale."),
        required("seen_at", INSTANT, "When its newest sale was ordered."),
        sa.PrimaryKeyConstraint("account", "kind", "id"),
        comment="The newest name of whatever has been sold, for what the catalogue does not have.",
    )
    op.add_column(
        "sales",
        column(
            "paid_date",
            DAY,
            "The business day on which it was paid, also if the money has gone back. Null if it never was.",
        ),
    )
    op.add_column(
        "sale_splits",
        column(
            "payee_key", KEY, "The receiver's pseudonym: a hash of an affiliate's e-mail, or of a partner's account."
        ),
    )
    paid = "deleted_at IS NULL AND paid_date IS NOT NULL"
    index("sales_by_buyer", "sales", ["customer_key", "account"], paid)
    index("sales_by_paid_day", "sales", ["paid_date"], paid)
    index("sales_by_account_and_paid_day", "sales", ["account", "paid_date"], paid)
    op.bulk_insert(returns, reversed_returns())


def reversed_returns() -> list[dict[str, Any]]:
    sales: dict[tuple[str, str], list[dict[str, Any]]] = {}
    now = datetime.now(UTC)
    for account, sale_id, status, *times, zone in op.get_bind().execute(sa.text(REVERSED)).all():
        rows = sales.setdefault((account, sale_id), [])
        movements = ("refund" if status == "refunded" else "chargeback", "reversal")
        for movement, at in zip(movements, map(datetime.fromisoformat, times), strict=True):
            moved = {"movement": movement, "moved_at": at, "movement_date": at.astimezone(ZoneInfo(zone)).date()}
            key = {"account": account, "sale_id": sale_id, "id": str(len(rows) + 1)}
            rows.append(key | moved | {"is_dated": True, "first_seen_at": now, "changed_at": now})
    return [row for rows in sales.values() for row in rows]
