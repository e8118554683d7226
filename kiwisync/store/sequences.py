"""Repair PostgreSQL's id sequences. Logical replication copies the rows but does not advance the sequences."""

import logging

from kiwisync.store.database import Database

log = logging.getLogger(__name__)


def mend(database: Database) -> None:
    """Advance each sequence whose next id is already in use, and log a warning about it."""
    if database.backend.sequences_behind():
        with database.write() as connection:
            names = database.backend.advance_sequences(connection)
        if names:
            message = f"The id sequences of {', '.join(names)} were behind their rows, and have been advanced."
            log.warning(message, extra={"action": "database"})
