"""Define the interface of a back end, and translate the drivers' errors into DatabaseError."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

import sqlalchemy as sa

from kiwisync.errors import MORE_FILES, BusyError, DatabaseError
from kiwisync.model.records import Row

T = TypeVar("T")
Answer = Callable[[], T]
"""An Answer is a function that returns a queued query's result. Calling it sends the queue if necessary."""
Found = Sequence[Any]
"""Found holds the rows that a statement returned, as named tuples."""

WAIT_SECONDS = 120
# These are the words of PostgreSQL, Supavisor and PgBouncer for a server that admits no more connections.
_FULL = "too many (clients|connections)|connection slots|max client(s| connections) reached|no more connections allowed"
_TEMPORARY = re.compile(
    "refused|time(d )?out|closed the connection|unreachable|no route|resolve|database system is"
    f"|connection to database not available|{_FULL}",
    re.IGNORECASE,
)
_ADVICE = {
    "too many open files": MORE_FILES,
    _FULL: "Close other programs' connections, or lower KIWISYNC_MAX_CONNECTIONS.",
    "no connection came free": "Raise KIWISYNC_MAX_CONNECTIONS, or sync fewer accounts at once.",
    "connection to database not available": "Try again shortly. If the host has paused the project, resume it.",
    "certificate verify failed": "Download the host's CA certificate, and name its file in the URL's sslrootcert.",
    "disk is full": "Free some space and run again; what was committed is safe.",
    "no space left": "Free some space and run again; what was committed is safe.",
    "disk i/o": "Check the disk and its free space, then run again.",
    "readonly": "Make the file and its folder writable.",
    "read-only": "Point KIWISYNC_DATABASE_URL at a database that takes writes.",
    "unable to open": "Check that its folder exists, and that this user may use the file and the folder.",
    "not a database": "Restore the file from a backup, or point KIWISYNC_DATABASE_URL at a new one.",
    "malformed": "Restore the file from a backup, or point KIWISYNC_DATABASE_URL at a new one.",
    "is locked": "Close the program that holds a write transaction on it.",
    "lock timeout": "End the session that holds an open transaction on kiwisync's tables, then run again.",
    "row-level security": "Use the role that owns the tables.",
    "no equivalent in encoding": "Use a database whose encoding is UTF8.",
    "invalid uri authority": "Keep the file on a local disk.",
    "permission denied": "Grant the role its rights, or set KIWISYNC_SCHEMA to a schema that it owns.",
    "no schema has been selected": "Set KIWISYNC_SCHEMA to a schema that the role owns.",
}


class Rows(Protocol):
    """Each back end has a module with these functions, which implement those of `store.bulk`."""

    def ask(
        self,
        connection: sa.Connection,
        statement: sa.Executable,
        parameters: Row | None,
        check: Callable[[Found], None] | None,
    ) -> Answer[Found]: ...

    def look_up(
        self,
        connection: sa.Connection,
        table: sa.Table,
        names: Sequence[str],
        by: str,
        values: Collection[str],
        equal: Mapping[str, str],
        condition: str,
    ) -> Answer[list[Row]]: ...

    def insert(
        self,
        connection: sa.Connection,
        table: sa.Table,
        names: Sequence[str],
        rows: list[list[Any]],
        shared: Row,
        on_conflict: str,
    ) -> None:
        """Insert the rows. `on_conflict` is an ON CONFLICT clause, or is empty."""

    def update(self, connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: list[list[Any]]) -> None:
        """Each row has the values of `names`, then those of the primary key."""

    def delete(self, connection: sa.Connection, table: sa.Table, keys: list[list[Any]]) -> None: ...


class Backend(ABC):
    """A back end provides the connections, transactions and locks of one kind of database."""

    label: str
    rows: Rows
    path: Path | None = None
    """This is the database's file, or None for a server."""
    schema: str | None = None
    server_time: sa.ColumnElement[Any] = sa.null()
    """This SQL expression gives the server's time, or NULL for a database that has no server."""

    def __init__(self, url: sa.URL, **options: Any) -> None:
        self.engine = sa.create_engine(
            url,
            poolclass=sa.QueuePool,
            pool_use_lifo=True,
            max_overflow=0,
            pool_timeout=600,
            hide_parameters=True,
            execution_options={"backend": self},
            **options,
        )

    def close(self) -> None:
        self.engine.dispose()

    @abstractmethod
    def read(self, snapshot: bool) -> AbstractContextManager[sa.Connection]: ...

    @abstractmethod
    def write(self) -> AbstractContextManager[sa.Connection]: ...

    @abstractmethod
    def hold(self, account: str) -> AbstractContextManager[object]: ...

    @abstractmethod
    def require_usable(self, has_tables: bool) -> None:
        """Raise DatabaseError if a write would fail, for example for lack of rights. Nothing is written."""

    @abstractmethod
    def taken_names(self, connection: sa.Connection) -> frozenset[str]:
        """Return the names of all tables, views and indexes in the schema that kiwisync uses or will use."""

    @abstractmethod
    def view_names(self, connection: sa.Connection) -> list[str]: ...

    @abstractmethod
    def user_query(self, sql: str) -> AbstractContextManager[Any]:
        """Open a read-only cursor that streams the query's rows. A failed query raises QueryError."""

    # The methods below do nothing by default. A back end overrides those that it needs.

    def lock_for_migration(self, connection: sa.Connection) -> None:
        """Wait for any other migration, and make the schema if it is missing."""
        return

    def lock_erasures(self, connection: sa.Connection, exclusive: bool) -> None:
        """Take the lock that writers share and that an erasure holds exclusively.

        It keeps a write that is in progress from bringing erased data back.
        """
        return

    def require_locks(self) -> None:
        """Raise if the accounts' locks may have been lost."""
        return

    def published(self, has_tables: bool) -> dict[str, list[str]]:
        """Map each role of the host's web API to the personal tables and views that it can read, or will be able to."""
        return {}

    def purge(self) -> None:
        """Remove the copies of erased data that the database keeps outside its tables."""
        return

    def join_by_lookup(self, view: str, alias: str, condition: str) -> str:
        """Return SQL that joins a view by looking up one key at a time, and not by reading the whole view.

        The caller must also put `condition` in its WHERE clause, because this join need not include it.
        """
        return f"CROSS JOIN {view} {alias}"

    def refresh_statistics(self, connection: sa.Connection) -> None:
        return

    def sequences_behind(self) -> list[str]:
        """Return the tables whose id sequence would next give an id that is already in use."""
        return []

    def advance_sequences(self, connection: sa.Connection) -> list[str]:
        """Advance each id sequence past its table's highest id, and return the tables that needed it."""
        return []

    def misread_name(self, sql: str) -> tuple[str, str] | None:
        """Find a double-quoted name that the database read as text because no column has it.

        The result is that name and the error that it would otherwise have caused.
        """
        return None

    @contextmanager
    def translated(self) -> Iterator[None]:
        """Turn a driver's error into a DatabaseError that hides the password and names the next step."""
        try:
            yield
        except (sa.exc.SQLAlchemyError, self.engine.dialect.loaded_dbapi.Error) as error:
            what, url = first_line(getattr(error, "orig", None) or error), self.engine.url
            if url.password and len(url.password) >= 4 and url.password != url.username:
                what = what.replace(url.password, "***")
            advice = next((text for sign, text in _ADVICE.items() if re.search(sign, what.lower())), None)
            failure = DatabaseError(
                f"{self.label}: {what}. {advice or 'Check the database and KIWISYNC_DATABASE_URL, then run again.'}"
            )
            failure.may_pass = _TEMPORARY.search(what) is not None
            raise failure from None


class QueryError(Exception):
    """The database refused a user's query, and this error holds its message."""


def backend_of(connection: sa.Connection) -> Backend:
    backend: Backend = connection.get_execution_options()["backend"]
    return backend


def first_line(error: BaseException) -> str:
    """Return the first line of an error. The other lines may quote rows, and so personal data."""
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")


def busy(account: str) -> BusyError:
    return BusyError(f"Another run holds the account {account}. Wait for it to end, then run again.")
