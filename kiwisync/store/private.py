"""These are the tables and views that hold personal data, of buyers or of the seller's partners."""

from kiwisync.store.schema import metadata
from kiwisync.store.schema.history import HISTORIES

VIEWS = ("customer_access", "recovery_list")

# Their columns are not marked, because they hold whole payloads or the details of partners.
_UNMARKED = {
    *("sync_payloads", "sync_deliveries", "sync_problems", "sync_changes"),
    *("sale_splits", "sync_payees", "revenue_partners", HISTORIES["revenue_partners"].name),
}
TABLES = tuple(
    name
    for name, table in sorted(metadata.tables.items())
    if name in _UNMARKED or any(column.info.get("personal") for column in table.columns)
)
