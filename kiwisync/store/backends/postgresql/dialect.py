"""SQLAlchemy's dialect for psycopg, made to send through the wire and to ask nothing when it starts."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.engine.interfaces import IsolationLevel

from kiwisync.store.backends.postgresql.connection import wire_of

NAME = "postgresql+kiwisync"


class Dialect(PGDialect_psycopg):
    """Follows the execution options `later` and `private`, which `bulk` explains, and `asked`."""

    supports_statement_cache = True
    supports_sane_multi_rowcount = False

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        wire, options = cursor.connection, context.execution_options
        if options.get("private"):
            wire.privately(cursor, statement, parameters)
        elif options.get("later") or context.isddl:  # a new database takes about a thousand of those
            wire.later(statement, parameters, options.get("asked"))
        else:
            wire.now(cursor, statement, parameters)

    def do_execute_no_params(self, cursor: Any, statement: str, context: Any = None) -> None:
        self.do_execute(cursor, statement, None, context)

    def do_executemany(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        *others, last = parameters
        for values in others:
            if context.execution_options.get("private"):
                self.do_execute(cursor, statement, values, context)
            else:
                cursor.connection.later(statement, values)
        self.do_execute(cursor, statement, last, context)

    # The hooks by which a dialect learns about its server. The login has told all that is needed.

    def _get_server_version_info(self, connection: sa.Connection) -> tuple[int, int]:
        return divmod(wire_of(connection).info.server_version, 10_000)

    def _get_default_schema_name(self, connection: sa.Connection) -> str:
        raise NotImplementedError  # each transaction sets its own search path

    def _set_backslash_escapes(self, connection: sa.Connection) -> None:
        self._backslash_escapes = wire_of(connection).info.parameter_status("standard_conforming_strings") == "off"

    def get_default_isolation_level(self, dbapi_conn: Any) -> IsolationLevel:
        return "READ COMMITTED"


registry.register(NAME.replace("+", "."), __name__, Dialect.__name__)
