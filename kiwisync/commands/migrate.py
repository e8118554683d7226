"""This module upgrades the database for commands that change stored data, but must never create a database."""

from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version, migrate, require_current


def upgrade_existing(database: Database) -> None:
    """Migrate the database, or raise an error if it has no tables. A mistyped path must not pass for an empty one."""
    (migrate if current_version(database) else require_current)(database)
