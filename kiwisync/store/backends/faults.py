"""Tell errors that a record's values can cause from errors of the database itself, such as a full disk."""

from kiwisync.errors import DatabaseError, KiwisyncError

_POSTGRESQL = ("21", "22", "54", "23502", "23514")
"""These SQLSTATE prefixes mean a repeated row, a bad value, a value past a limit, a null, and a failed check."""
_WRONG_ENCODING = "22P05"
_SQLITE = ("SQLITE_TOOBIG", "SQLITE_MISMATCH", "SQLITE_CONSTRAINT_NOTNULL", "SQLITE_CONSTRAINT_CHECK")


def of_a_record(error: Exception) -> str | None:
    """Return the error's name if a record may have caused it. Its text is left out, because it may quote a buyer."""
    if not isinstance(error, DatabaseError):
        return None if isinstance(error, KiwisyncError | OSError | MemoryError) else type(error).__name__
    cause = getattr(error.__context__, "orig", None) or error.__context__
    name, state = type(cause).__name__, getattr(cause, "sqlstate", None) or ""
    if (code := getattr(cause, "sqlite_errorname", None)) in _SQLITE:
        return str(code)
    return name if name == "DataError" or (state.startswith(_POSTGRESQL) and state != _WRONG_ENCODING) else None
