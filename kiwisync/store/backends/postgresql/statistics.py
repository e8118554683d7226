"""Renew the planner's statistics, which keep samples of every column's values in `pg_stats`."""

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.schema import metadata

_SAMPLED = """SELECT relname, pg_has_role(relowner, 'USAGE') FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
    WHERE pg_class.oid = to_regclass(quote_ident(relname))
    AND (nspname, relname) IN (SELECT schemaname, tablename FROM pg_stats)"""
_BLANKS = {"timestamp": "epoch", "date": "epoch"}


def resample(connection: sa.Connection) -> None:
    """Replace the samples of each of our tables that has any."""
    sampled = {row[0]: row[1] for row in connection.exec_driver_sql(_SAMPLED) if row[0] in metadata.tables}
    if not all(sampled.values()):  # ANALYZE would skip such a table with only a warning
        raise DatabaseError(
            "The buyer is erased from the tables, but PostgreSQL's statistics may still quote them. "
            "Run `forget` again as the role that owns the tables."
        )
    for name in sorted(sampled):
        blank = _add_blank_row_if_empty(connection, metadata.tables[name])
        connection.exec_driver_sql(f"ANALYZE {name}")
        if blank:
            connection.exec_driver_sql(f"DELETE FROM {name} WHERE ctid = '{blank}'")


def _add_blank_row_if_empty(connection: sa.Connection, table: sa.Table) -> str | None:
    """Insert a dummy row if the table is empty, and return its ctid.

    ANALYZE keeps the old samples of an empty table, so it needs one row to replace them.
    """
    values = {it.name: f"'{_BLANKS.get(it.info['kind'], '0')}'" for it in table.c if not it.nullable}
    values |= {key.parent.name: f"{key.column.table.name}.{key.column.name}" for key in table.foreign_keys}
    parents = ", ".join(sorted({key.column.table.name for key in table.foreign_keys}))
    names = ", ".join(f'"{name}"' for name in values)
    row = f"SELECT {', '.join(values.values())}" + (f" FROM {parents}" if parents else "")
    insert = f"INSERT INTO {table.name} ({names}) {row} WHERE NOT EXISTS (SELECT FROM {table.name}) LIMIT 1"
    address: str | None = connection.exec_driver_sql(f"{insert} RETURNING ctid::text").scalar()
    return address
