"""Store affiliates, payouts, balances, tickets and instalment plans."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
TEXT = sa.Text()
FLAG = sa.Boolean()
WHOLE = sa.BigInteger()
DECIMAL = sa.Numeric()
DAY = sa.Date()
INSTANT = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "affiliate_payees",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("affiliate_id", KEY, comment="The row of `affiliates` that this belongs to.", nullable=False),
        sa.Column("id", KEY, comment="The `payee_key` in `sale_splits`.", nullable=False),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "affiliate_id", "id"),
        comment="The pseudonyms on an affiliate's sales: one for each user of their store.",
    )
    op.create_table(
        "affiliates",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("affiliate_id", KEY, comment="Kiwify's id of the affiliate."),
        sa.Column("product_id", KEY, comment="The product."),
        sa.Column("product_name", TEXT, comment="The product's name."),
        sa.Column("status", TEXT, comment="Such as `active`, `blocked` or `refused`."),
        sa.Column("commission", DECIMAL, comment="As sent. It may be a percentage times 100, or an amount in cents."),
        sa.Column("created_at", INSTANT, comment="When the affiliation was made."),
        sa.Column(
            "customer_key", KEY, comment="The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten."
        ),
        sa.Column("name", TEXT, comment="The affiliate's name."),
        sa.Column("email", TEXT, comment="The affiliate's e-mail."),
        sa.Column("company_name", TEXT, comment="The name of their company, which may be their own."),
        sa.Column("company_cnpj", TEXT, comment="The tax number of their company."),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "id"),
        comment="One affiliate of one product, under an id made of both. It holds personal data.",
    )
    op.create_table(
        "balances",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("legal_entity_id", KEY, comment="The legal entity."),
        sa.Column("balance_date", DAY, comment="The business day on which it was read."),
        sa.Column("available_cents", WHOLE, comment="What Kiwify calls available. Kiwify does not state its currency."),
        sa.Column("pending_cents", WHOLE, comment="What Kiwify calls pending. Kiwify does not state its currency."),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "id"),
        comment="A legal entity's balance as last read on one business day.",
    )
    op.create_table(
        "event_participants",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("product_id", KEY, comment="The event. Null if only a saved file has told of the ticket."),
        sa.Column("batch_id", KEY, comment="The row of `event_batches`."),
        sa.Column("batch_name", TEXT, comment="The batch's name."),
        sa.Column("order_id", KEY, comment="The row of `sales`. A ticket that was added by hand may have none."),
        sa.Column("checkin_at", INSTANT, comment="When its holder checked in. Null if they have not."),
        sa.Column("created_at", INSTANT, comment="When it was issued."),
        sa.Column("updated_at", INSTANT, comment="When it last changed on Kiwify."),
        sa.Column(
            "customer_key", KEY, comment="The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten."
        ),
        sa.Column("name", TEXT, comment="The holder's name."),
        sa.Column("email", TEXT, comment="The holder's e-mail."),
        sa.Column("cpf", TEXT, comment="The holder's tax number."),
        sa.Column("phone", TEXT, comment="The holder's phone number."),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "id"),
        comment="One ticket to an event. It holds personal data. Its entry code is never stored.",
    )
    op.create_table(
        "installment_charges",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column(
            "installment_plan_id", KEY, comment="The row of `installment_plans` that this belongs to.", nullable=False
        ),
        sa.Column("id", KEY, comment="Its number.", nullable=False),
        sa.Column("installment_number", WHOLE, comment="Its place in the plan."),
        sa.Column("due_date", DAY, comment="When it is due."),
        sa.Column("amount_cents", WHOLE, comment="What the buyer is charged. Kiwify does not state its currency."),
        sa.Column("status", TEXT, comment="Such as `paid` or `open`."),
        sa.Column(
            "is_future", FLAG, comment="Whether Kiwify lists it among the future charges, and not the completed ones."
        ),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "installment_plan_id", "id"),
        comment="One instalment of a plan, past or to come.",
    )
    op.create_table(
        "installment_plans",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("status", TEXT, comment="`active`, `overdue`, `settled`, `paused` or `cancelled`."),
        sa.Column("created_at", INSTANT, comment="When it was made."),
        sa.Column("payment_method", TEXT, comment="How the instalments are paid."),
        sa.Column("installment_quantity", WHOLE, comment="Instalments in the plan."),
        sa.Column("installments_paid", WHOLE, comment="Instalments paid so far."),
        sa.Column("installments_total", WHOLE, comment="Instalments in all, as the list counts them."),
        sa.Column("next_charge_date", DAY, comment="When the next one is charged."),
        sa.Column("has_access", FLAG, comment="Whether the buyer has access."),
        sa.Column("product_id", KEY, comment="The product."),
        sa.Column("product_name", TEXT, comment="The product's name."),
        sa.Column("total_amount_cents", WHOLE, comment="All instalments together. Kiwify does not state its currency."),
        sa.Column(
            "interest_total_cents", WHOLE, comment="The interest on all of them. Kiwify does not state its currency."
        ),
        sa.Column("purchase_order_id", KEY, comment="The row of `sales` that began it."),
        sa.Column("purchase_order_ref_id", TEXT, comment="That sale's reference."),
        sa.Column(
            "customer_key", KEY, comment="The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten."
        ),
        sa.Column("name", TEXT, comment="The buyer's name."),
        sa.Column("email", TEXT, comment="The buyer's e-mail."),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "id"),
        comment="A purchase that is paid in scheduled instalments (Parcelado). It holds personal data.",
    )
    op.create_table(
        "payouts",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="The platform's id.", nullable=False),
        sa.Column("amount_cents", WHOLE, comment="The amount. Kiwify does not state its currency."),
        sa.Column(
            "status", TEXT, comment="As sent. Only `pending_review` is documented, so the word for paid is not known."
        ),
        sa.Column("legal_entity_id", KEY, comment="The legal entity that it is for."),
        sa.Column("created_at", INSTANT, comment="When it was made."),
        sa.Column("updated_at", INSTANT, comment="When it last changed on Kiwify. This is no date of payment."),
        sa.Column("first_seen_at", INSTANT, comment="When the row was first stored.", nullable=False),
        sa.Column("changed_at", INSTANT, comment="When the row's content last changed here.", nullable=False),
        sa.Column("deleted_at", INSTANT, comment="When the row was found to be gone. Null while it is live."),
        sa.PrimaryKeyConstraint("account", "id"),
        comment="What Kiwify lists as a payout: a withdrawal, or perhaps a settlement of receivables.",
    )
    if op.get_bind().dialect.name == "postgresql":
        op.alter_column(
            "sync_problems", "stream", comment="A stream such as `products`, `sales` or `webhooks`, or `files`."
        )
        op.alter_column(
            "sync_runs",
            "stream",
            comment="A stream such as `products`, `sales` or `webhooks`, or `files` (imports) or `payloads` (replays).",
        )
