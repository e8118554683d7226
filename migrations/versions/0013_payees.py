"""Remember which details belong to one payee, and restore what later payloads overwrote in closed months."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

# The history has the kind that a return was first stored as.
FIRST_MOVEMENT = """
    SELECT c.old_value FROM sync_changes c
    WHERE c.account = sale_returns.account AND c.table_name = 'sale_returns' AND c.record_id = sale_returns.sale_id
        AND c.row_id = sale_returns.id AND c.field = 'movement' AND c.old_value IN ('refund', 'chargeback')
    ORDER BY c.id LIMIT 1"""
BLANKED_APPROVAL = """
    SELECT c.old_value FROM sync_changes c
    WHERE c.account = sales.account AND c.table_name = 'sales' AND c.record_id = sales.id
        AND c.field = 'approved_date' AND c.old_value IS NOT NULL
    ORDER BY c.id DESC LIMIT 1"""


def upgrade() -> None:
    preference = "What the key was made from. When two payees prove to be one, the least stays."
    op.create_table(
        "sync_payees",
        sa.Column("account", KEY, comment="The account's name in the settings.", nullable=False),
        sa.Column("id", KEY, comment="A hash of an e-mail, a platform's account id or a document.", nullable=False),
        sa.Column("preference", sa.Text(), comment=preference, nullable=False),
        sa.Column("payee_key", KEY, comment="The payee's key in `sale_splits`.", nullable=False),
        sa.PrimaryKeyConstraint("account", "id"),
        comment="Which details belong to one affiliate or co-producer. Keep it as private as `sale_splits`.",
    )
    connection = op.get_bind()
    as_time = (
        "CAST(({}) AS TIMESTAMPTZ)"
        if connection.dialect.name == "postgresql"
        else "strftime('%Y-%m-%d %H:%M:%f000', ({}))"
    )
    for statement in (
        f"UPDATE sale_returns SET movement = ({FIRST_MOVEMENT}) WHERE EXISTS ({FIRST_MOVEMENT})",
        # The remapping that follows an upgrade works out `paid_date` from the restored time.
        f"""UPDATE sales SET approved_date = {as_time.format(BLANKED_APPROVAL)}
        WHERE approved_date IS NULL AND paid_date IS NOT NULL AND EXISTS ({BLANKED_APPROVAL})""",
    ):
        connection.execute(sa.text(statement), execution_options={"later": True})
