"""Adapt SQLAlchemy's psycopg dialect so that it queues statements and makes no queries when it connects."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.engine.interfaces import IsolationLevel

from kiwisync.store.backends.postgresql.connection import driver_of

NAME = "postgresql+kiwisync"


class Dialect(PGDialect_psycopg):
    """This dialect obeys three execution options.

    `later` queues the statement, `asked` names the QueuedStatement that gets its rows, and `private` sends its values
    apart from its text.
    """

    supports_statement_cache = True
    supports_sane_multi_rowcount = False

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        driver, options = cursor.connection, context.execution_options
        if options.get("private"):
            driver.execute_bound(cursor, statement, parameters)
        # DDL is always queued, because creating the tables takes about a thousand statements.
        elif options.get("later") or context.isddl:
            driver.enqueue(statement, parameters, options.get("asked"))
        else:
            driver.execute_now(cursor, statement, parameters)

    def do_execute_no_params(self, cursor: Any, statement: str, context: Any = None) -> None:
        self.do_execute(cursor, statement, None, context)

    def do_executemany(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        *others, last = parameters
        for values in others:
            if context.execution_options.get("private"):
                self.do_execute(cursor, statement, values, context)
            else:
                cursor.connection.enqueue(statement, values)
        self.do_execute(cursor, statement, last, context)

    # SQLAlchemy's versions of these methods each query the server. The login has already given us the answers.

    def _get_server_version_info(self, connection: sa.Connection) -> tuple[int, int]:
        return divmod(driver_of(connection).info.server_version, 10_000)

    def _get_default_schema_name(self, connection: sa.Connection) -> str:
        raise NotImplementedError  # each transaction sets its own search path

    def _set_backslash_escapes(self, connection: sa.Connection) -> None:
        self._backslash_escapes = driver_of(connection).info.parameter_status("standard_conforming_strings") == "off"

    def get_default_isolation_level(self, dbapi_conn: Any) -> IsolationLevel:
        return "READ COMMITTED"


registry.register(NAME.replace("+", "."), __name__, Dialect.__name__)
