"""Index problems by their record, so that a write reads only those of its own batch."""

from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.create_index("sync_problems_by_record", "sync_problems", ["record_id", "account"])
