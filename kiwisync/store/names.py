"""List the tables and views that a query can name, and suggest a correction for a misspelt name."""

import difflib
import re
from collections.abc import Iterable
from contextlib import suppress

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.database import Database

# Each pattern matches SQLite's error message first, and PostgreSQL's second.
_NO_TABLE = re.compile(r'no such table: (.+)|^relation "(.+)" does not exist')
_NO_COLUMN = re.compile(r'no such column: "?([^"]+)|^column "?(.+?)"? (?:specified in USING clause )?does not exist')


def relations(database: Database) -> list[tuple[str, str]]:
    """Return (name, "view" or "table") for each relation, including those that the user made."""
    with database.read() as connection:
        tables, views = sa.inspect(connection).get_table_names(), database.backend.view_names(connection)
    return [(name, "view") for name in sorted(views)] + [(name, "table") for name in sorted(tables)]


def advice(database: Database, sql: str, complaint: str) -> str | None:
    """Return a suggestion if `complaint`, the database's error for `sql`, is about an unknown table or column."""
    if missing := _NO_TABLE.search(complaint):
        known = [name for name, _ in relations(database)]
        return _nearest(missing[1] or missing[2], known) or "Run `kiwisync sql` alone to list the tables and views."
    if missing := _NO_COLUMN.search(complaint):
        words = set(re.findall(r"\w+", sql.lower()))
        used = [name for name, _ in relations(database) if name.lower() in words]
        columns = [column for name in used for column in _columns(database, name)]
        otherwise = f"See the columns with `SELECT * FROM {used[0]} LIMIT 1`." if used else None
        return _nearest(missing[1] or missing[2], columns) or otherwise
    return None


def _columns(database: Database, relation: str) -> list[str]:
    with suppress(DatabaseError), database.read() as connection:  # the role may not read every table
        return list(connection.execute(sa.select(sa.text("*")).select_from(sa.table(relation)).limit(0)).keys())
    return []


def _nearest(given: str, known: Iterable[str]) -> str | None:
    name = given.rpartition(".")[2]
    close = difflib.get_close_matches(name.lower(), set(known), 1)
    # A name that exists is not misspelt: it was looked for in the wrong table or schema.
    return f"Did you mean `{close[0]}`?" if close and close[0] != name else None
