"""PostgreSQL's id sequences, which a move by logical replication leaves behind the rows that it copied."""

import logging

import sqlalchemy as sa

from kiwisync.store.backends.postgresql.locks import advisory_key
from kiwisync.store.database import Database
from kiwisync.store.schema import metadata

log = logging.getLogger(__name__)

# The subquery runs first, so a row that is inserted meanwhile cannot make its sequence look behind.
_BEHIND = " UNION ALL ".join(
    f"""SELECT '{table.name}' AS name, sequence, top
    FROM (SELECT max(id) AS top FROM {table.name}) AS rows, pg_get_serial_sequence('{table.name}', 'id') AS sequence
    WHERE top > coalesce(pg_sequence_last_value(sequence), 0)"""
    for table in metadata.tables.values()
    if table.autoincrement_column is not None
)


def behind(database: Database) -> list[str]:
    """The tables whose next id is taken."""
    if database.is_sqlite:
        return []
    with database.read() as connection:
        return list(connection.exec_driver_sql(_BEHIND).scalars())


def mend(database: Database) -> None:
    if behind(database):
        with database.write() as connection:
            names = advance(connection)
        if names:
            message = f"The id sequences of {', '.join(names)} were behind their rows, and were moved on."
            log.warning(message, extra={"action": "database"})


def advance(connection: sa.Connection) -> list[str]:
    connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({advisory_key('sequences')})")
    return list(connection.exec_driver_sql(f"SELECT name, setval(sequence, top) FROM ({_BEHIND}) AS late").scalars())
