"""The declared tables. A test holds the migrations to them, and the data dictionary is made from them."""

from kiwisync.store.schema import account, bookkeeping, catalogue, recurring, sales, timelines
from kiwisync.store.schema.columns import metadata

AREAS = {
    "Catalogue": catalogue,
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
"""SQL for where the tables are, or will be made. PostgreSQL finds them anywhere on the search path."""

__all__ = ["AREAS", "OUR_SCHEMA", "VERSION_TABLE", "metadata"]
