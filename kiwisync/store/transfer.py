"""Move from SQLite to PostgreSQL with everything that a new sync could not bring back."""

import re

import sqlalchemy as sa

from kiwisync.errors import UsageError
from kiwisync.store import bulk
from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version, migrate, require_current
from kiwisync.store.schema import metadata


def copy_database(url: str, target: Database) -> dict[str, int]:
    """Copy every table in one transaction. Returns the rows of each."""
    if not re.match(r"\s*sqlite[\w+]*:///.", url, re.IGNORECASE) or target.is_sqlite:
        raise UsageError("--copy-from takes a sqlite:/// URL, and copies into the PostgreSQL of KIWISYNC_DATABASE_URL.")
    with Database(url, read_only=True) as source:
        if current_version(source) is None:
            raise UsageError(f"There is no kiwisync database at {source.label}. Check the path in --copy-from.")
        require_current(source)
        migrate(target)
        return _copy(source, target)


def _copy(source: Database, target: Database) -> dict[str, int]:
    copied = dict.fromkeys(metadata.tables, 0)
    with source.read() as reading, target.write() as writing:
        writing.exec_driver_sql(f"LOCK TABLE {', '.join(metadata.tables)} IN EXCLUSIVE MODE")
        for table in metadata.tables.values():
            if writing.scalar(sa.select(sa.exists().select_from(table))):
                raise UsageError(
                    f"{target.label} already has rows in {table.name}. Copy into an empty database or schema."
                )
            for rows in bulk.scan_sqlite(reading, table, 2000):
                bulk.insert(writing, table, table.c.keys(), (list(row.values()) for row in rows))
                copied[table.name] += len(rows)
            if table.autoincrement_column is not None:
                sequence = sa.func.pg_get_serial_sequence(table.name, "id")
                writing.execute(sa.select(sa.func.setval(sequence, sa.func.max(table.c.id))))
    return copied
