"""Upgrade the database for a command that only changes what is stored."""

from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version, migrate, require_current


def upgrade_existing(database: Database) -> None:
    """A mistyped path or schema must not pass for a database in which there is nothing to find."""
    (migrate if current_version(database) else require_current)(database)
