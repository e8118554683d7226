"""Copy a SQLite database into PostgreSQL, including the history that a new sync could not bring back."""

import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import sqlalchemy as sa

from kiwisync.errors import UsageError
from kiwisync.store import bulk
from kiwisync.store.backends.sqlite.rows import scan
from kiwisync.store.database import Database
from kiwisync.store.migrate import HEAD, current_version, migrate
from kiwisync.store.schema import metadata


def copy_database(url: str, target: Database) -> dict[str, int]:
    """Copy every table in one transaction, and return the number of rows copied for each."""
    if not re.match(r"\s*sqlite[\w+]*:///.", url, re.IGNORECASE) or target.path:
        raise UsageError("--copy-from takes a sqlite:/// URL, and copies into the PostgreSQL of KIWISYNC_DATABASE_URL.")
    with ExitStack() as stack:
        source = stack.enter_context(Database(url, read_only=True))
        if (version := current_version(source)) is None:
            raise UsageError(f"There is no kiwisync database at {source.label}. Check the path in --copy-from.")
        if version != HEAD:  # the file must stay as it is, so a copy of it is upgraded
            upgraded = Path(stack.enter_context(tempfile.TemporaryDirectory()), "upgraded.db")
            with source.backend.translated(), source.engine.connect() as connection:
                connection.exec_driver_sql("VACUUM INTO ?", (str(upgraded),))
            source = stack.enter_context(Database(f"sqlite:///{upgraded}"))
            migrate(source, quiet=True)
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
            for rows in scan(reading, table, 2000):
                bulk.insert(writing, table, table.c.keys(), (list(row.values()) for row in rows))
                copied[table.name] += len(rows)
        target.backend.advance_sequences(writing)
    return copied
