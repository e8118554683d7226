"""Store what only the dashboard's exports have, and find a sale by its reference."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
TEXT = sa.Text()
FLAG = sa.Boolean()
WHOLE = sa.BigInteger()
DECIMAL = sa.Numeric()
INSTANT = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "exported_subscriptions",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("status", TEXT, comment="The status in the newest file, such as `active` or `canceled`."),
        sa.Column(
            "customer_key", KEY, comment="The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten."
        ),
        sa.Column("product_id", KEY, comment="The product, where only one has that name."),
        sa.Column("product_name", TEXT, comment="The product's name."),
        sa.Column("plan_name", TEXT, comment="The plan's name."),
        sa.Column("payment_method", TEXT, comment="As exported."),
        sa.Column("sale_type", TEXT, comment="The account's part in the sales, such as `producer`."),
        sa.Column(
            "price_cents",
            WHOLE,
            comment="The price of a period. Kiwify does not state its currency, nor whether it is gross or net.",
        ),
        sa.Column("started_at", INSTANT, comment="When it began."),
        sa.Column("last_payment_at", INSTANT, comment="Its latest payment."),
        sa.Column("canceled_at", INSTANT, comment="When it was cancelled."),
        sa.Column("ended_at", INSTANT, comment="When it ended."),
        sa.Column("cancel_reason", TEXT, comment="Why it was cancelled, perhaps in the buyer's words."),
        sa.Column("current_period_start", INSTANT, comment="Start of its latest period."),
        sa.Column("current_period_end", INSTANT, comment="End of its latest period."),
        sa.Column("exported_after", INSTANT, comment="The newest file that has it was made after this time."),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "id"),
        comment="A row of the subscriptions export, under an id made of its buyer, product and start.",
    )
    op.add_column(
        "sales",
        sa.Column(
            "exported",
            TEXT,
            comment="`whole` if an export has told of it, or `partial` if only one without its splits. Else null.",
        ),
    )
    op.add_column("sales", sa.Column("coupon_code", TEXT, comment="The coupon that the buyer used (exports)."))
    op.add_column(
        "sales", sa.Column("discount_percentage", DECIMAL, comment="The coupon's discount: 10 means 10% (exports).")
    )
    op.add_column(
        "sales", sa.Column("invoice_id", TEXT, comment="The id of the tax invoice, the nota fiscal (exports).")
    )
    op.add_column("sales", sa.Column("invoice_status", TEXT, comment="The invoice's status (exports)."))
    op.add_column("sales", sa.Column("invoice_issuer", TEXT, comment="Who issued the invoice (exports)."))
    op.add_column(
        "sales", sa.Column("invoice_software", TEXT, comment="The service that issued the invoice (exports).")
    )
    op.add_column(
        "sales",
        sa.Column(
            "invoice_amount_cents", WHOLE, comment="The invoice's amount. Kiwify does not state its currency (exports)."
        ),
    )
    op.add_column("sales", sa.Column("kiwify_network", FLAG, comment="The export's column `Kiwify Network`."))
    op.add_column(
        "sales", sa.Column("one_click_provider", TEXT, comment="Who provided a one-click purchase (exports).")
    )
    op.add_column(
        "sync_subscriptions",
        sa.Column(
            "exports", TEXT, comment="The ids of its rows in `exported_subscriptions`, with spaces between them."
        ),
    )
    op.create_index("exported_subscriptions_by_buyer", "exported_subscriptions", ["customer_key", "account"])
    op.create_index("abandoned_carts_by_buyer", "abandoned_carts", ["customer_key", "account"])
    op.create_index("customer_subscriptions_by_buyer", "customer_subscriptions", ["customer_key", "account"])
    op.create_index("sales_by_reference", "sales", ["reference", "account"])
    op.create_index(
        "sales_unlinked",
        "sales",
        ["account", "product_name"],
        postgresql_where=sa.text("deleted_at IS NULL AND product_id IS NULL"),
        sqlite_where=sa.text("deleted_at IS NULL AND product_id IS NULL"),
    )
    if op.get_bind().dialect.name == "postgresql":
        op.alter_column(
            "sales",
            "confirmed",
            comment="Whether the API has returned it. False while it is known only from webhooks or exports.",
        )
        op.alter_column(
            "sales",
            "funds_status",
            comment="Whether the funds are released: `paid` or `waiting` (webhooks and exports).",
        )
        op.alter_column(
            "sales", "estimated_deposit_date", comment="When the payout is expected (webhooks and exports)."
        )
        op.alter_column("sales", "deposit_date", comment="When the payout was made (webhooks and exports).")
        op.alter_column(
            "sync_subscriptions",
            "key",
            comment="The id of the subscription or of its exported row, or `estimated-` and the id of its first sale.",
        )
        op.alter_column("sync_subscriptions", "source", comment="`webhook`, `export` or `estimated`.")
