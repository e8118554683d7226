"""Add a sale's lines, its refunds, its alias and its checkout, and the statuses `canceled` and `disputed`."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
KNOWN = (
    "paid",
    "approved",
    "refund_requested",
    "pending_refund",
    "waiting_payment",
    "pending",
    "processing",
    "authorized",
    "refused",
    "refunded",
    "chargedback",
    "canceled",
    "disputed",
)


def upgrade() -> None:
    op.add_column(
        "sales", sa.Column("alias_id", KEY, comment="Another id by which the platform's events name the sale.")
    )
    op.add_column(
        "sales", sa.Column("checkout_id", KEY, comment="The order, where the platform makes several sales of one.")
    )
    op.add_column(
        "sales",
        sa.Column(
            "refunded_cents",
            sa.BigInteger(),
            comment="The sum of its succeeded `sale_refunds`, in `charge_currency`. Null without any.",
        ),
    )
    op.add_column(
        "sales",
        sa.Column(
            "refunded_net_cents",
            sa.BigInteger(),
            comment="What those refunds took from the net. Null without any, or if it is not known.",
        ),
    )
    op.add_column(
        "sale_returns",
        sa.Column(
            "gross_cents",
            sa.BigInteger(),
            comment="What it moved for the buyer, beyond `sale_refunds`. Null if it moved the whole sale.",
        ),
    )
    op.add_column(
        "sale_returns",
        sa.Column(
            "net_cents",
            sa.BigInteger(),
            comment="What `gross_cents` was of the account's net. Null without it, or if it is not known.",
        ),
    )
    op.create_table(
        "sale_items",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("sale_id", KEY, comment="The row of `sales` that this belongs to.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("product_id", KEY, comment="The product, which need not be in `products`."),
        sa.Column("price_id", KEY, comment="The price or the variant."),
        sa.Column("name", sa.Text(), comment="The line's name."),
        sa.Column("quantity", sa.BigInteger(), comment="Units."),
        sa.Column("amount_cents", sa.BigInteger(), comment="The price of the whole line."),
        sa.Column("currency", sa.Text(), comment="ISO currency of `amount_cents`."),
        sa.Column("is_bump", sa.Boolean(), comment="Whether the buyer added it as an order bump."),
        sa.Column(
            "first_seen_at", sa.DateTime(timezone=True), comment="When the row was first stored.", nullable=False
        ),
        sa.Column(
            "changed_at",
            sa.DateTime(timezone=True),
            comment="When the row's content last changed here.",
            nullable=False,
        ),
        sa.Column(
            "deleted_at",
            sa.DateTime(timezone=True),
            comment="When the row was found to be gone. Null while it is live.",
        ),
        sa.PrimaryKeyConstraint("account", "sale_id", "id"),
        comment="One line of a sale, on platforms where a sale can have several.",
    )
    op.create_table(
        "sale_refunds",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("sale_id", KEY, comment="The row of `sales` that this belongs to.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("amount_cents", sa.BigInteger(), comment="What the buyer got back."),
        sa.Column(
            "own_amount_cents", sa.BigInteger(), comment="What the account gave back, if the platform states it."
        ),
        sa.Column("currency", sa.Text(), comment="ISO currency of the amounts."),
        sa.Column("status", sa.Text(), comment="`succeeded`, `pending` or `failed`."),
        sa.Column("created_at", sa.DateTime(timezone=True), comment="When the refund was made."),
        sa.Column(
            "refund_date", sa.Date(), comment="The business day on which the money went back. Null if it never did."
        ),
        sa.Column(
            "net_cents", sa.BigInteger(), comment="What it took from the account's net. Null if that is not known."
        ),
        sa.Column(
            "first_seen_at", sa.DateTime(timezone=True), comment="When the row was first stored.", nullable=False
        ),
        sa.Column(
            "changed_at",
            sa.DateTime(timezone=True),
            comment="When the row's content last changed here.",
            nullable=False,
        ),
        sa.Column(
            "deleted_at",
            sa.DateTime(timezone=True),
            comment="When the row was found to be gone. Null while it is live.",
        ),
        sa.PrimaryKeyConstraint("account", "sale_id", "id"),
        comment="One refund of all or part of a sale, on platforms that list them.",
    )
    op.create_index("sale_refunds_by_day", "sale_refunds", ["refund_date"])
    op.drop_index("sales_of_unknown_status")
    unknown = f"deleted_at IS NULL AND (status IS NULL OR NOT (status IN {KNOWN}))"
    unlinked = "deleted_at IS NULL AND product_id IS NULL AND price_id IS NOT NULL"
    for name, table, columns, where in (
        ("sales_of_unknown_status", "sales", ["account", "status"], unknown),
        ("sales_by_alias", "sales", ["alias_id", "account"], "alias_id IS NOT NULL"),
        ("sale_items_unlinked", "sale_items", ["account", "price_id"], unlinked),
    ):
        op.create_index(name, table, columns, postgresql_where=sa.text(where), sqlite_where=sa.text(where))
