"""Bring a database to this release's schema and views. Alembic is loaded only when there is work for it."""

import logging
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.model.records import MAPPERS_REVISION
from kiwisync.store import sequences
from kiwisync.store.database import Database
from kiwisync.store.schema import VERSION_TABLE, metadata
from kiwisync.store.state import remaps
from kiwisync.store.views import files
from kiwisync.store.views.install import Installed, install

log = logging.getLogger(__name__)

HEAD = "0020"

# Alembic keeps its context in module globals, so only one thread may use it at a time.
_alembic_lock = threading.Lock()


@dataclass(frozen=True)
class State:
    """This describes a database's schema as a command finds it."""

    version: str | None = None
    views: Installed = field(default_factory=Installed)
    names: frozenset[str] = frozenset()
    """These are the names of all tables and views in the schema, including those of other programs."""
    needs_remap: tuple[str, ...] = ()
    """After an upgrade, the rows of these accounts have yet to be remapped from their stored payloads."""


def scripts() -> Path:
    package = Path(__file__).parents[1]
    return package / "migrations" if (package / "migrations").is_dir() else package.parent / "migrations"


def current_state(database: Database) -> State:
    if not database.exists:
        return State()
    with database.read() as connection:
        return _state(connection, database)


def current_version(database: Database) -> str | None:
    return current_state(database).version


def migrate(database: Database, target: str = HEAD, quiet: bool = False, by_hand: bool = False) -> State:
    """Upgrade the schema and the views if they are older than this release.

    `quiet` logs no upgrade, which suits a database that the user never sees. `install_views` explains `by_hand`.
    """
    state = current_state(database)
    is_new = state.version is None
    if state.version != target:
        state = _upgrade(database, target, quiet, by_hand)
    elif target == HEAD and (by_hand or state.views.are_older):
        with database.write() as connection:
            prepare(connection, database)
            if written := install_views(connection, database, by_hand):
                log.info(f"Updated the views {', '.join(written)} in {database.label}.", extra={"action": "migrate"})
    if target == HEAD and not is_new:
        sequences.mend(database)
    return state


def _upgrade(database: Database, target: str, quiet: bool, by_hand: bool) -> State:
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(scripts()).replace("%", "%%"))
    with _alembic_lock, database.write() as connection:
        before = prepare(connection, database)
        config.attributes["connection"] = connection
        command.upgrade(config, target)
        install_views(connection, database, by_hand)
        still_running = (
            remaps.fence_off_older_processes(connection) if target == HEAD and before not in (None, HEAD) else []
        )
        after = _state(connection, database)
    if before is None and not quiet:
        # This is a warning because a job that runs in the wrong folder looks healthy in every other way.
        log.warning(f"Created a new kiwisync database: {database.label}", extra={"action": "migrate"})
    elif not quiet:
        log.info(f"Schema of {database.label} is now at version {target}.", extra={"action": "migrate"})
    if still_running:
        message = f"If an older kiwisync is still running for {', '.join(still_running)}, restart it."
        log.warning(
            f"{message} Until then, what it stores may be missing from the views.",
            extra={"action": "migrate"},
        )
    return after


def install_views(connection: sa.Connection, database: Database, by_hand: bool) -> list[str]:
    """Install the views that are out of date, and return their names. Call `prepare` first.

    `by_hand` means that the user asked for a migration. Then dropped views are restored too, and so are those that
    another checkout of the same version replaced.
    """
    state = _state(connection, database)
    is_due = not state.views.by_newer_release if by_hand else state.views.are_older
    return install(connection, state.views, state.names) if state.version == HEAD and is_due else []


def prepare(connection: sa.Connection, database: Database) -> str | None:
    """Take the migration lock, refuse a database that must not be touched, and return its schema version."""
    database.backend.lock_for_migration(connection)
    return _state(connection, database).version


def require_current(database: Database, reads_views: bool = False) -> State:
    """Raise unless the schema is this release's. Commands that only read use this, because they never migrate."""
    state = current_state(database)
    if state.version is None:
        raise DatabaseError(
            f"{database.label} has no kiwisync tables yet. Run `kiwisync sync`, or try `kiwisync demo`."
        )
    if state.version != HEAD:
        raise DatabaseError(f"{database.label} has an older schema ({state.version}). Run `kiwisync migrate`.")
    if reads_views and state.views.are_older:
        raise DatabaseError(_older_views(database))
    return state


def warn_of_older_views(database: Database) -> None:
    """Warn if the views are outdated. This never fails, since a user's query must run on any database and role."""
    with suppress(DatabaseError):
        if (state := current_state(database)).version and state.views.are_older:
            log.warning(_older_views(database), extra={"action": "migrate"})


def _older_views(database: Database) -> str:
    return f"{database.label} has the views of an older kiwisync. Run `kiwisync migrate`."


def _state(connection: sa.Connection, database: Database) -> State:
    names = database.backend.taken_names(connection)
    # No column is named, so this one query fits a schema of any age.
    tables = f"{VERSION_TABLE} LEFT JOIN sync_accounts ON TRUE" if "sync_accounts" in names else VERSION_TABLE
    stored = connection.exec_driver_sql(f"SELECT * FROM {tables}").mappings().all() if VERSION_TABLE in names else []
    version: str | None = stored[0]["version_num"] if stored else None
    if version is None and (taken := sorted(names & {*metadata.tables, *files.names()})):
        raise DatabaseError(
            f"{database.label} already has `{taken[0]}`, which kiwisync did not create and will not touch. "
            "Set KIWISYNC_SCHEMA to a schema of its own (PostgreSQL), or use another file (SQLite)."
        )
    if version is not None and not (version.isdigit() and int(version) <= int(HEAD)):
        raise DatabaseError(f"{database.label} was written by a newer kiwisync (schema {version}). Upgrade kiwisync.")
    needs_remap = sorted(
        row["account"] for row in stored if row.get("account") and row.get("filled_to", 0) < MAPPERS_REVISION
    )
    return State(version, Installed.parse(stored[0].get("views") if stored else None), names, tuple(needs_remap))


def drop_everything(connection: sa.Connection) -> None:
    """Drop all of kiwisync's views and tables. This is meant only for the demo's own database."""
    for view in reversed(files.render(connection.dialect.name)):
        connection.exec_driver_sql(f"DROP VIEW IF EXISTS {view.name}")
    for table in [*reversed(metadata.tables), VERSION_TABLE]:
        connection.exec_driver_sql(f"DROP TABLE IF EXISTS {table}")
