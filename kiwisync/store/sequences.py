"""The id sequences, which a move of PostgreSQL by logical replication leaves behind the rows that it copied."""

import logging

from kiwisync.store.database import Database

log = logging.getLogger(__name__)


def mend(database: Database) -> None:
    if database.backend.sequences_behind():
        with database.write() as connection:
            names = database.backend.advance_sequences(connection)
        if names:
            message = f"The id sequences of {', '.join(names)} were behind their rows, and were moved on."
            log.warning(message, extra={"action": "database"})
