"""Each catalogue table has a history table, with one row per version. They are derived here from the catalogue."""

import sqlalchemy as sa

from kiwisync.store.schema import catalogue
from kiwisync.store.schema.columns import instant, metadata

AUDIT = ("first_seen_at", "changed_at", "deleted_at")


def history_of(table: sa.Table) -> sa.Table:
    """Declare the history table of a catalogue table."""
    columns = [
        sa.Column(it.name, it.type, comment=it.comment, nullable=it.nullable, info=it.info)
        for it in table.c
        if it.name not in AUDIT
    ]
    return sa.Table(
        f"{table.name}_history",
        table.metadata,
        *columns,
        instant("valid_from", "When this version was first stored.", required=True),
        instant("valid_to", "When it was replaced or found to be gone. Null on the current version."),
        sa.PrimaryKeyConstraint(*table.primary_key.columns.keys(), "valid_from"),
        comment=f"Every version of the rows of `{table.name}`. A deleted row has no current version.",
    )


HISTORIES = {
    table.name: history_of(table)
    for table in list(metadata.tables.values())
    if table.info.get("parent", table.name) == catalogue.products.name
}
"""This maps the name of each catalogue table to its history table."""
