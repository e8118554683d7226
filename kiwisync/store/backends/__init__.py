"""This package holds the code that differs between SQLite and PostgreSQL, behind the interface in `base`."""

import logging

from kiwisync.store.backends.base import Backend
from kiwisync.store.urls import parse_url, schema_in

log = logging.getLogger(__name__)


def open_backend(text: str, schema: str | None, read_only: bool, max_connections: int) -> Backend:
    """Return the back end for a database URL. Only that back end's driver is imported."""
    url = parse_url(text)
    if url.drivername == "sqlite":
        from kiwisync.store.backends.sqlite.backend import SQLite

        return SQLite(url, read_only)
    from kiwisync.store.backends.postgresql.backend import PostgreSQL

    if (asked := schema_in(text)) not in (None, schema or "public"):
        message = f"The URL's schema={asked} is ignored. To use that schema, set KIWISYNC_SCHEMA."
        log.warning(message, extra={"action": "settings"})
    return PostgreSQL(url, schema, max_connections)
