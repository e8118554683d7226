"""Mark the subscriptions that an account only referred, and queue every subscription to be recomputed."""

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    comment = "Whether the account is only its affiliate. The views then leave it out."
    op.add_column("sync_subscriptions", sa.Column("is_referred", sa.Boolean, comment=comment))
    op.execute(
        """INSERT INTO sync_subscription_queue (account, member, table_name, record_id)
        SELECT account, member, 'sync_subscriptions', key FROM sync_subscriptions WHERE TRUE ON CONFLICT DO NOTHING"""
    )
