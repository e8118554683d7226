"""Remember which views are installed, and how far each account's rows are filled from their payloads."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

VIEWS_SO_FAR = (
    *("subscription_transactions", "bi_catalog", "bi_checkout_links", "bi_price_history", "bi_ticket_availability"),
    *("bi_revenue_splits", "bi_daily_sales", "bi_product_sales", "bi_campaign_sales", "bi_customers"),
    "bi_recurring_revenue",
)


def upgrade() -> None:
    # Beside the version, so that one query reads both, whatever the schema's age.
    op.add_column("kiwisync_version", sa.Column("views", sa.Text(), comment="Which views are installed, as JSON text."))
    views = json.dumps({"views": dict.fromkeys(VIEWS_SO_FAR, "")})
    op.execute(sa.text("UPDATE kiwisync_version SET views = :views").bindparams(views=views))
    filled = "The revision of the mappers that its stored rows agree with. An upgrade brings it up to date."
    op.add_column(
        "sync_accounts", sa.Column("filled_to", sa.BigInteger(), nullable=False, server_default="0", comment=filled)
    )
    cursor = "Where the filling of its rows after an upgrade stands, as JSON text. Null when none is under way."
    op.add_column("sync_accounts", sa.Column("fill_cursor", sa.Text(), comment=cursor))
