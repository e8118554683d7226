"""Give lasting runs a heartbeat, and note each product's newest delivered sale."""

from datetime import timedelta

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
TEXT = sa.Text()
WHOLE = sa.BigInteger()
INSTANT = sa.DateTime(timezone=True)


def upgrade() -> None:
    delivered = op.create_table(
        "sync_delivered",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("product_id", KEY, comment="The product.", nullable=False),
        sa.Column("paid_at", INSTANT, comment="The end of the minute in which that sale was paid.", nullable=False),
        sa.PrimaryKeyConstraint("account", "product_id"),
        comment="Each product's newest paid sale of which the receiver has heard. Later ones show lost deliveries.",
    )
    op.add_column(
        "sync_runs",
        sa.Column(
            "alive_at",
            INSTANT,
            comment="The last heartbeat of the `run` or `serve` that it is part of. Null for other commands.",
        ),
    )
    op.add_column(
        "sync_runs",
        sa.Column("process", TEXT, comment="A hash that stands for the machine, and the number of the process."),
    )
    op.add_column(
        "sync_runs",
        sa.Column("refused", WHOLE, comment="Requests that a receiver refused for a wrong signature or token."),
    )
    if op.get_bind().dialect.name == "postgresql":
        op.alter_column(
            "sync_runs",
            "command",
            comment="The command, such as `sync`, `import` or `serve`. The passes of `run` are syncs.",
        )
    op.bulk_insert(delivered, newest_delivered())


def newest_delivered() -> list[dict[str, object]]:
    """So that a receiver which was already losing deliveries is noticed."""
    query = sa.text(
        """SELECT s.account, s.product_id, max(coalesce(s.approved_date, s.created_at)) AS paid_at
        FROM sync_deliveries d JOIN sales s ON s.account = d.account AND s.id = d.sale_id
        WHERE d.is_live AND d.event IN ('order_approved', 'subscription_renewed') AND s.product_id IS NOT NULL
        GROUP BY 1, 2"""
    ).columns(paid_at=INSTANT)
    rows = op.get_bind().execute(query).all()
    return [{**row._mapping, "paid_at": row.paid_at + timedelta(minutes=1)} for row in rows if row.paid_at]
