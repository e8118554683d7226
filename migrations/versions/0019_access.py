"""Keep the access that each subscription gives, and index buyers by e-mail address."""

import sqlalchemy as sa
from alembic import op

revision = "0019"
down_revision = "0018"

_COMMENTS = {
    "customer_subscriptions": "One buyer's subscription that a delivery has named. "
    "`bi_subscriptions` has the estimated ones too.",
    "exported_subscriptions": "A row of the subscriptions export, under an id made of its buyer, product and start.",
}


def upgrade() -> None:
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    for table, comment in _COMMENTS.items():
        if not is_sqlite:
            op.create_table_comment(table, f"{comment} It holds personal data.")
        op.add_column(table, sa.Column("email", sa.Text(), comment="E-mail address, as typed."))
    for table in ("buyers", "customer_subscriptions", "exported_subscriptions", "listed_subscriptions"):
        op.create_index(f"{table}_by_email", table, [sa.text("CAST(lower(trim(email)) AS TEXT)")])
    for name, type_, comment in (
        ("access_reason", sa.Text(), "The `reason` in `customer_access`. Null if it was never paid for or tried."),
        ("access_until", sa.DateTime(timezone=True), "When that access ends, unless a payment comes first."),
    ):
        op.add_column("sync_subscriptions", sa.Column(name, type_, comment=comment))

    # The stored days stand in for the exact times until the next run has worked through the queue.
    day, days = "coalesce(paid_through, end_date)", "CASE state WHEN 'late' THEN 6 ELSE 1 END"
    until = f"strftime('%Y-%m-%d %H:%M:%f000', {day}, {days} || ' days')" if is_sqlite else f"{day} + {days}"
    op.execute(
        "UPDATE sync_subscriptions SET access_reason = CASE state WHEN 'active' THEN 'subscription' ELSE state END, "
        f"access_until = {until} WHERE state = 'trial' OR (first_paid_date IS NOT NULL AND state <> 'pending')"
    )
    op.execute(
        "INSERT INTO sync_subscription_queue (account, member, table_name, record_id) "
        "SELECT account, member, 'sync_subscriptions', key FROM sync_subscriptions WHERE TRUE ON CONFLICT DO NOTHING"
    )
