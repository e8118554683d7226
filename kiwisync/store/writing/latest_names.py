"""Record the name that each product, offer and plan had in its newest sale, since the catalogue may lack it."""

from collections.abc import Iterable

import sqlalchemy as sa

from kiwisync.model.records import Record, Row
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import names

_COLUMNS = {kind: (f"{kind}_id", f"{kind}_name") for kind in ("product", "offer", "plan")}


def note(connection: sa.Connection, account: str, sales: Iterable[Record]) -> None:
    newest: dict[tuple[str, str], Row] = {}
    for sale in sales:
        for kind, (id_column, name_column) in _COLUMNS.items():
            if (key := sale.row.get(id_column)) and (name := sale.row.get(name_column)) and name.strip():
                seen, at = newest.get((kind, key)), sale.row.get("created_at")
                if at and (seen is None or (at, name) > (seen["seen_at"], seen["name"])):
                    newest[kind, key] = {"account": account, "kind": kind, "id": key, "name": name, "seen_at": at}
    bulk.upsert(connection, names, [newest[key] for key in sorted(newest)], rising="seen_at")
