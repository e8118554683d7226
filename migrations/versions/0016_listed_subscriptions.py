"""Add the subscriptions that an API lists, and their earlier versions."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "listed_subscriptions",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column(
            "status",
            sa.Text(),
            comment="`active`, `late`, `canceled`, `trial`, `pending`, or else the platform's own word.",
        ),
        sa.Column("plan_id", KEY, comment="The plan or the price."),
        sa.Column("plan_name", sa.Text(), comment="The plan's name."),
        sa.Column("amount_cents", sa.BigInteger(), comment="The price of a period. Null if the platform gives none."),
        sa.Column("currency", sa.Text(), comment="ISO currency of the amount."),
        sa.Column(
            "billing_interval", sa.Text(), comment="`day`, `week`, `month` or `year`. Null if the platform gives none."
        ),
        sa.Column("billing_interval_count", sa.BigInteger(), comment="Intervals between two charges."),
        sa.Column("current_period_start", sa.DateTime(timezone=True), comment="Start of its latest period."),
        sa.Column("current_period_end", sa.DateTime(timezone=True), comment="End of its latest period."),
        sa.Column("trial_end", sa.DateTime(timezone=True), comment="When its trial ends."),
        sa.Column(
            "canceled_at", sa.DateTime(timezone=True), comment="When it ended. Null if the platform does not say."
        ),
        sa.Column("updated_at", sa.DateTime(timezone=True), comment="When the platform last changed it."),
        sa.Column("raw_status", sa.Text(), comment="The status as sent."),
        sa.Column("started_at", sa.DateTime(timezone=True), comment="When it began."),
        sa.Column("cancel_at", sa.DateTime(timezone=True), comment="When it is set to end."),
        sa.Column("product_id", KEY, comment="The product. Null if the platform does not say."),
        sa.Column("product_name", sa.Text(), comment="The product's name."),
        sa.Column(
            "customer_key", KEY, comment="The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten."
        ),
        sa.Column("email", sa.Text(), comment="E-mail address, as typed."),
        sa.Column("name", sa.Text(), comment="Full name."),
        sa.Column("phone", sa.Text(), comment="Phone number."),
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
        sa.PrimaryKeyConstraint("account", "id"),
        comment="One buyer's subscription, as the platform's API lists it now. It holds personal data.",
    )
    op.create_table(
        "listed_subscription_history",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The row of `listed_subscriptions`.", nullable=False),
        sa.Column("version", sa.BigInteger(), comment="Counts from 1 for each subscription.", nullable=False),
        sa.Column("seen_at", sa.DateTime(timezone=True), comment="When this version was first read.", nullable=False),
        sa.Column(
            "status",
            sa.Text(),
            comment="`active`, `late`, `canceled`, `trial`, `pending`, or else the platform's own word.",
        ),
        sa.Column("plan_id", KEY, comment="The plan or the price."),
        sa.Column("plan_name", sa.Text(), comment="The plan's name."),
        sa.Column("amount_cents", sa.BigInteger(), comment="The price of a period. Null if the platform gives none."),
        sa.Column("currency", sa.Text(), comment="ISO currency of the amount."),
        sa.Column(
            "billing_interval", sa.Text(), comment="`day`, `week`, `month` or `year`. Null if the platform gives none."
        ),
        sa.Column("billing_interval_count", sa.BigInteger(), comment="Intervals between two charges."),
        sa.Column("current_period_start", sa.DateTime(timezone=True), comment="Start of its latest period."),
        sa.Column("current_period_end", sa.DateTime(timezone=True), comment="End of its latest period."),
        sa.Column("trial_end", sa.DateTime(timezone=True), comment="When its trial ends."),
        sa.Column(
            "canceled_at", sa.DateTime(timezone=True), comment="When it ended. Null if the platform does not say."
        ),
        sa.Column("updated_at", sa.DateTime(timezone=True), comment="When the platform last changed it."),
        sa.PrimaryKeyConstraint("account", "id", "version"),
        comment="Each version of a listed subscription. A platform lists only today's, but past months need all.",
    )
    op.create_index("listed_subscriptions_by_buyer", "listed_subscriptions", ["customer_key", "account"])
