"""Bring a database to this release's schema. Alembic is loaded only when there is work for it."""

import logging
import threading
from pathlib import Path

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store import sequences
from kiwisync.store.database import Database
from kiwisync.store.locks import advisory_key
from kiwisync.store.schema import OUR_SCHEMA, VERSION_TABLE, VIEWS, metadata

log = logging.getLogger(__name__)

HEAD = "0003"

_alembic_lock = threading.Lock()  # Alembic keeps its context in module globals


def scripts() -> Path:
    package = Path(__file__).parents[1]
    return package / "migrations" if (package / "migrations").is_dir() else package.parent / "migrations"


def current_version(database: Database) -> str | None:
    if not database.exists:
        return None
    with database.read() as connection:
        return _version(connection, database)


def migrate(database: Database, target: str = HEAD, quiet: bool = False) -> None:
    """With `quiet`, for a database that the user never sees."""
    if current_version(database) != target:
        _upgrade(database, target, quiet)
    if target == HEAD:
        sequences.mend(database)


def _upgrade(database: Database, target: str, quiet: bool) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(scripts()).replace("%", "%%"))
    with _alembic_lock, database.write() as connection:
        before = prepare(connection, database)
        config.attributes["connection"] = connection
        command.upgrade(config, target)
    if before is None and not quiet:
        # A warning, because a job that runs in the wrong folder looks healthy in every other way.
        log.warning(f"Created a new kiwisync database: {database.label}", extra={"action": "migrate"})
    elif not quiet:
        log.info(f"Schema of {database.label} is now at version {target}.", extra={"action": "migrate"})


def prepare(connection: sa.Connection, database: Database) -> str | None:
    """Take the migration lock, and refuse a database that must not be touched. Returns its version."""
    if not database.is_sqlite:
        connection.exec_driver_sql("SET LOCAL lock_timeout = 0")  # another process's migration may take long
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(advisory_key("migrate", database.schema))))
        known = sa.text("SELECT 1 FROM pg_namespace WHERE nspname = :name")
        # CREATE SCHEMA IF NOT EXISTS would need a right that the owner of one schema lacks.
        if database.schema and not connection.scalar(known, {"name": database.schema}):
            connection.execute(sa.schema.CreateSchema(database.schema))
    return _version(connection, database)


def require_current(database: Database) -> None:
    """For the commands that only read, and so never migrate."""
    version = current_version(database)
    if version is None:
        raise DatabaseError(
            f"{database.label} has no kiwisync tables yet. Run `kiwisync sync`, or try `kiwisync demo`."
        )
    if version != HEAD:
        raise DatabaseError(f"{database.label} has an older schema ({version}). Run `kiwisync migrate`.")


def _version(connection: sa.Connection, database: Database) -> str | None:
    names = set(
        connection.exec_driver_sql(
            "SELECT lower(name) FROM sqlite_master"
            if database.is_sqlite
            else "SELECT relname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace "
            f"WHERE nspname = {OUR_SCHEMA}"
        ).scalars()
    )
    stored = sa.text(f"SELECT version_num FROM {VERSION_TABLE}")
    version: str | None = connection.scalar(stored) if VERSION_TABLE in names else None
    if version is None and (taken := sorted(names & {*metadata.tables, *VIEWS})):
        raise DatabaseError(
            f"{database.label} already has `{taken[0]}`, which kiwisync did not create and will not touch. "
            "Set KIWISYNC_SCHEMA to a schema of its own (PostgreSQL), or use another file (SQLite)."
        )
    if version is not None and not (version.isdigit() and int(version) <= int(HEAD)):
        raise DatabaseError(f"{database.label} was written by a newer kiwisync (schema {version}). Upgrade kiwisync.")
    return version


def drop_everything(connection: sa.Connection) -> None:
    """Only for the demo's own database."""
    for view in VIEWS:
        connection.exec_driver_sql(f"DROP VIEW IF EXISTS {view}")
    for table in [*reversed(metadata.tables), VERSION_TABLE]:
        connection.exec_driver_sql(f"DROP TABLE IF EXISTS {table}")
