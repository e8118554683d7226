"""Keep the time up to which a platform's list says that a subscription is paid."""

import sqlalchemy as sa
from alembic import op

revision = "0020"
down_revision = "0019"


def upgrade() -> None:
    comment = "End of its latest period, if the platform says that it was paid."
    for table in ("listed_subscriptions", "listed_subscription_history"):
        op.add_column(table, sa.Column("paid_until", sa.DateTime(timezone=True), comment=comment))
