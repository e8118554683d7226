"""Run a user's query on SQLite so that it cannot write."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from kiwisync.store.backends.base import QueryError, first_line

_READING = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
_DESCRIBING = {"table_info", "table_xinfo", "table_list", "index_list", "index_info", "foreign_key_list"}
# This pattern captures double-quoted names. It also matches strings and comments, to skip the quotes inside them.
_QUOTED = re.compile(r"""'[^']*'|--[^\n]*|/\*.*?(?:\*/|$)|\[[^]]*]|`[^`]*`|"((?:[^"]|"")*)\"""", re.DOTALL)


@contextmanager
def run(driver: sqlite3.Connection, sql: str) -> Iterator[sqlite3.Cursor]:
    # A read-only file could still ATTACH and VACUUM INTO other files.
    driver.set_authorizer(_authorise)
    # Python handles Ctrl-C only while Python code runs, so this empty handler lets it interrupt a long query.
    driver.set_progress_handler(lambda: 0, 100_000)
    try:
        with closing(driver.cursor()) as cursor:
            yield cursor.execute(sql)
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_INTERRUPT:
            raise KeyboardInterrupt from None
        raise QueryError(first_line(error)) from None
    finally:
        driver.set_authorizer(None)
        driver.set_progress_handler(None, 0)


def misread_name(driver: sqlite3.Connection, sql: str) -> tuple[str, str] | None:
    """Return a double-quoted name that no column has, and SQLite's error for it.

    SQLite silently reads such a name as text, whose sum is zero. It never does that with backticks, so the query is
    compiled again with those.
    """

    def requoted(match: re.Match[str]) -> str:
        return match[0] if match[1] is None else "`{}`".format(match[1].replace('""', '"').replace("`", "``"))

    try:
        with run(driver, f"EXPLAIN {_QUOTED.sub(requoted, sql)}"):
            return None
    except QueryError as error:
        _, missing, name = str(error).partition("no such column:")
        return (name.removeprefix(" "), str(error)) if missing else None


def _authorise(action: int, first: str | None, *rest: str | None) -> int:
    describes = action == sqlite3.SQLITE_PRAGMA and first in _DESCRIBING
    # Table-valued functions such as json_each announce themselves as an update of the catalogue.
    declares = action == sqlite3.SQLITE_UPDATE and first == "sqlite_master"
    return sqlite3.SQLITE_OK if action in _READING or describes or declares else sqlite3.SQLITE_DENY
