"""Index the rest of a buyer's orders, the unpaid and the forgotten ones, so that the views can find their checkouts."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    unpaid = sa.text("deleted_at IS NULL AND paid_date IS NULL AND NOT confirmed")
    op.create_index("sales_unpaid_by_buyer", "sales", ["customer_key"], postgresql_where=unpaid, sqlite_where=unpaid)
    op.create_index("sync_erasures_by_buyer", "sync_erasures", ["buyer"])
