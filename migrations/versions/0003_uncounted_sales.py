"""Index the sales whose status no view counts, and describe the repair commands."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

UNKNOWN_STATUS = sa.text(
    "deleted_at IS NULL AND (status IS NULL OR NOT (status IN ('paid', 'approved', 'refund_requested', "
    "'pending_refund', 'waiting_payment', 'pending', 'processing', 'authorized', 'refused', 'refunded', "
    "'chargedback')))"
)
COMMENTS = {
    "sync_runs.command": "`sync`, `backfill`, `import`, `replay`, `serve` or `remove-sale`.",
    "sync_problems.resolved_at": "When a good read or `kiwisync dismiss` closed it. Null while it is open.",
}


def upgrade() -> None:
    op.create_index(
        "sales_of_unknown_status",
        "sales",
        ["account", "status"],
        postgresql_where=UNKNOWN_STATUS,
        sqlite_where=UNKNOWN_STATUS,
    )
    if op.get_bind().dialect.name == "postgresql":
        for column, comment in COMMENTS.items():
            op.execute(f"COMMENT ON COLUMN {column} IS $${comment}$$")
