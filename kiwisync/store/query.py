"""Run a user's query so that it cannot write, and stream its rows."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kiwisync.errors import UsageError
from kiwisync.store import names
from kiwisync.store.backends.base import QueryError
from kiwisync.store.database import Database

log = logging.getLogger(__name__)


@contextmanager
def stream(database: Database, sql: str) -> Iterator[tuple[list[str], Iterator[tuple[Any, ...]]]]:
    """Run the query, and yield its column names and an iterator over its rows."""
    try:
        with database.backend.user_query(sql) as cursor:
            if cursor.description is None:
                raise UsageError("The query is empty. Try: SELECT * FROM bi_catalog")
            _warn_of_misspelt_name(database, sql)
            yield [column[0] for column in cursor.description], iter(cursor)
    except QueryError as error:
        advice = names.advice(database, sql, str(error)) or "`sql` runs one read-only SELECT."
        raise UsageError(f"The query failed: {error}. {advice}") from None
    except UnicodeEncodeError:
        raise UsageError("The query is not valid text. Type it again in a UTF-8 terminal.") from None


def _warn_of_misspelt_name(database: Database, sql: str) -> None:
    if misread := database.backend.misread_name(sql):
        name, complaint = misread
        what = f'No column is named "{name}", so SQLite read it as text.'
        parts = what, names.advice(database, sql, complaint), "Correct the name, or put text in single quotes."
        log.warning(" ".join(filter(None, parts)), extra={"action": "query"})
