"""Run a user's query so that it cannot write, and stream its rows."""

import logging
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from kiwisync.errors import UsageError
from kiwisync.store import names
from kiwisync.store.database import Database

log = logging.getLogger(__name__)

_READING = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
_DESCRIBING = {"table_info", "table_xinfo", "table_list", "index_list", "index_info", "foreign_key_list"}
# A name in double quotes, and every other place where such a quote can stand.
_QUOTED = re.compile(r"""'[^']*'|--[^\n]*|/\*.*?(?:\*/|$)|\[[^]]*]|`[^`]*`|"((?:[^"]|"")*)\"""", re.DOTALL)


@contextmanager
def stream(database: Database, sql: str) -> Iterator[tuple[list[str], Iterator[tuple[Any, ...]]]]:
    """The column names and the rows."""
    with database.read() as connection:
        driver: Any = connection.connection.driver_connection
        if database.is_sqlite:
            # A read-only file could still ATTACH and VACUUM INTO other files.
            driver.set_authorizer(_authorise)
            # Python sees Ctrl-C only while it runs. Raised in this handler, it ends the query as interrupted.
            driver.set_progress_handler(lambda: 0, 100_000)
            cursor = driver.cursor()
        elif re.match(r"\s*(explain|show)\b[^;]*;?\s*$", sql, re.IGNORECASE):
            cursor = driver.cursor()
        else:
            # A server-side cursor streams, and takes only a single SELECT.
            cursor = driver.cursor("kiwisync")
            cursor.itersize = 2000
        try:
            with closing(cursor):
                cursor.execute(sql)
                if cursor.description is None:
                    raise UsageError("The query is empty. Try: SELECT * FROM bi_catalog")
                if database.is_sqlite:
                    _warn_of_misspelt_name(database, driver, sql)
                yield [column[0] for column in cursor.description], iter(cursor)
        except connection.dialect.loaded_dbapi.Error as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_INTERRUPT:
                raise KeyboardInterrupt from None
            what = str(error).splitlines()[0].rstrip(".")
            advice = names.advice(database, sql, what) or "`sql` runs one read-only SELECT."
            raise UsageError(f"The query failed: {what}. {advice}") from None
        except UnicodeEncodeError:
            raise UsageError("The query is not valid text. Type it again in a UTF-8 terminal.") from None
        finally:
            if database.is_sqlite:
                driver.set_authorizer(None)
                driver.set_progress_handler(None, 0)


def _warn_of_misspelt_name(database: Database, driver: sqlite3.Connection, sql: str) -> None:
    """SQLite reads a "name" that no column has as text, whose sum is zero. It never does that to a `name`."""

    def requoted(match: re.Match[str]) -> str:
        return match[0] if match[1] is None else "`{}`".format(match[1].replace('""', '"').replace("`", "``"))

    try:
        driver.execute(f"EXPLAIN {_QUOTED.sub(requoted, sql)}").close()
    except sqlite3.Error as error:
        _, missing, name = str(error).partition("no such column: ")
        if missing:
            what = f'No column is named "{name}", so SQLite read it as text.'
            parts = what, names.advice(database, sql, str(error)), "Correct the name, or put text in single quotes."
            log.warning(" ".join(filter(None, parts)), extra={"action": "query"})


def _authorise(action: int, first: str | None, *rest: str | None) -> int:
    describes = action == sqlite3.SQLITE_PRAGMA and first in _DESCRIBING
    # Table-valued functions such as json_each announce themselves as an update of the catalogue.
    declares = action == sqlite3.SQLITE_UPDATE and first == "sqlite_master"
    return sqlite3.SQLITE_OK if action in _READING or describes or declares else sqlite3.SQLITE_DENY
