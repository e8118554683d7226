"""Keep the times at which a refund moved money, so that its later outcome cannot change a closed month."""

import sqlalchemy as sa
from alembic import op

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    for name, type_, comment in (
        ("moved_at", sa.DateTime(timezone=True), "When the money went back. Null if it never did."),
        (
            "reversed_at",
            sa.DateTime(timezone=True),
            "When the money came again, because the refund failed in a later month.",
        ),
        ("reversal_date", sa.Date(), "The day of `reversed_at` in the business time zone."),
    ):
        op.add_column("sale_refunds", sa.Column(name, type_, comment=comment))
