"""This package declares the tables.

A test checks that the migrations agree, and the data dictionary is made from it.
"""

from kiwisync.store.schema import account, bookkeeping, catalogue, history, recurring, sales, timelines
from kiwisync.store.schema.columns import metadata

AREAS = {
    "Catalogue": catalogue,
    "Catalogue history": history,
    "Sales": sales,
    "Recurring": recurring,
    "Kiwify account": account,
    "Bookkeeping": bookkeeping,
    "Subscription timelines": timelines,
}

VERSION_TABLE = "kiwisync_version"
OUR_SCHEMA = (
    "coalesce((SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace "
    f"WHERE pg_class.oid = to_regclass('{VERSION_TABLE}')), current_schema())"
)
"""This SQL expression names the PostgreSQL schema that holds the tables, or else the one where they would be created.
"""

__all__ = ["AREAS", "OUR_SCHEMA", "VERSION_TABLE", "metadata"]
