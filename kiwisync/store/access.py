"""Whether this user could write to the database."""

from kiwisync.errors import DatabaseError
from kiwisync.store.backends.sqlite import ownership
from kiwisync.store.database import Database


def require_usable(database: Database, has_tables: bool) -> None:
    """Find out without writing what would make a write fail."""
    if database.is_sqlite:
        if blocked := ownership.unwritable(database.path):
            raise DatabaseError(
                f"{database.label} cannot be written, because this user may not change {blocked[0]}. "
                "Check that it exists and who owns it: a run as another user may have made it."
            )
        writable, encoding = True, "UTF8"
    else:
        right = (
            "has_table_privilege('sync_runs', 'INSERT')"
            if has_tables
            else "coalesce(has_schema_privilege(current_schema(), 'CREATE'), "
            "has_database_privilege(current_database(), 'CREATE'))"
        )
        open_ = "NOT pg_is_in_recovery() AND current_setting('default_transaction_read_only') = 'off'"
        with database.read() as connection:
            query = f"SELECT {right} AND {open_}, current_setting('server_encoding')"
            writable, encoding = connection.exec_driver_sql(query).one()
    if not writable:
        raise DatabaseError(f"{database.label} cannot be written. Check that it exists, and your rights on it.")
    if encoding not in ("UTF8", "SQL_ASCII"):  # the second takes any bytes
        raise DatabaseError(f"{database.label} is in {encoding}, which cannot hold every name. Use a UTF8 database.")
