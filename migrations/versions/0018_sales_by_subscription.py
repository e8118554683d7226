"""Index the sales of each subscription, so that recomputing one does not read all of the account's sales."""

import sqlalchemy as sa
from alembic import op

revision = "0018"
down_revision = "0017"


def upgrade() -> None:
    where = sa.text("subscription_id IS NOT NULL")
    columns = ["subscription_id", "account"]
    op.create_index("sales_by_subscription", "sales", columns, postgresql_where=where, sqlite_where=where)
