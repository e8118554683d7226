"""Find and erase one buyer's personal data, and remember never to store it again."""

from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import datetime

import sqlalchemy as sa

from kiwisync.model.records import Row
from kiwisync.store import bulk
from kiwisync.store.backends.base import backend_of
from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import changes, deliveries, erasures, payloads, problems
from kiwisync.store.schema.sales import buyers, sales

Place = tuple[str, str, str]
"""A record is identified by its account, its root table and its id."""

HOLDERS = (payloads, deliveries, problems)
"""These tables keep payloads."""


def record_key(table: str, record_id: str) -> str:
    """Return the key under which a record's erasure is remembered."""
    return f"{table}:{record_id}"


def lock(connection: sa.Connection) -> None:
    """Take the lock that an erasure needs. It waits for the writes in progress, and keeps new ones out."""
    backend_of(connection).lock_erasures(connection, exclusive=True)


def lock_shared(connection: sa.Connection) -> None:
    """Keep erasures out until this transaction ends, so that a write cannot bring erased data back."""
    backend_of(connection).lock_erasures(connection, exclusive=False)


def ask_erased(connection: sa.Connection, keys: Collection[str]) -> bulk.Answer[dict[str, str | None]]:
    """Ask which of these keys are erased. The answer maps each of those to the key of its buyer."""
    found = bulk.ask_rows(connection, erasures, None, "key", keys, ("key", "buyer"))
    return lambda: {row["key"]: row["buyer"] for row in found()}


def remember(connection: sa.Connection, buyers: Mapping[str, str | None], now: datetime) -> None:
    """Record these keys as erased, each with its buyer's key, so that later writes leave the buyer out."""
    rows = [{"key": key, "buyer": buyers[key], "erased_at": now} for key in sorted(buyers)]
    bulk.insert_new(connection, erasures, rows, "key")


def buyers_of(connection: sa.Connection, keys: Collection[str]) -> dict[str, str | None]:
    """Map each record's key to the key of its erased buyer, or to None."""
    if keys:
        lock_shared(connection)
    erased = ask_erased(connection, keys)()
    return {key: erased.get(key) for key in keys}


def records_of(connection: sa.Connection, customer_key: str) -> set[Place]:
    """Return the records that belong to this buyer, or did before their e-mail was corrected."""
    places: set[Place] = set()
    for table in (table for table in metadata.tables.values() if "customer_key" in table.c):
        rows = connection.execute(sa.select(*table.c["account", "id"]).where(table.c.customer_key == customer_key))
        places |= {(row.account, table.name, row.id) for row in rows}
    former = changes.select().where(changes.c.field == "customer_key", changes.c.old_value == customer_key)
    return places | {(row.account, row.table_name, row.record_id) for row in connection.execute(former)}


def mentioning(connection: sa.Connection, table: sa.Table, needles: Collection[str]) -> Iterator[Row]:
    """Yield the rows whose payload contains one of the needles, in any letter case."""
    # The databases lower-case only ASCII the same way, so other letters become wildcards. The caller checks the rows.
    patterns = ["".join(c if c.isascii() and c != "\\" else "%" for c in needle.lower()) for needle in needles]
    found = sa.or_(*(sa.func.lower(table.c.payload).like(f"%{pattern}%") for pattern in patterns))
    rows = connection.execute(table.select().where(found), execution_options=bulk.PRIVATE)
    yield from (dict(row) for row in rows.mappings().all())


def about(connection: sa.Connection, table: sa.Table, place: Place) -> list[Row]:
    """Return the rows of `table`, one of HOLDERS, that keep a payload of this record."""
    account, root, record_id = place
    by = table.c.sale_id if table is deliveries else table.c.record_id
    # A delivery is filed under the id that it names, which may be the sale's alias.
    names = [record_id, *(aliases_of(connection, place) if table is deliveries else ())]
    query = table.select().where(table.c.account == account, by.in_(names))
    rows = connection.execute(query.where(table.c.payload.is_not(None))).mappings()
    return [dict(row) for row in rows if row.get("table_name", root) == root]


def aliases_of(connection: sa.Connection, place: Place) -> list[str]:
    account, root, record_id = place
    query = sa.select(sales.c.alias_id).filter_by(account=account, id=record_id).where(sales.c.alias_id.is_not(None))
    return list(connection.scalars(query)) if root == sales.name else []


def problems_of(connection: sa.Connection, delivery_ids: Collection[int]) -> list[Row]:
    """Return the problems that keep a copy of one of these deliveries."""
    theirs = problems.c.record_id.in_([f"delivery-{key}" for key in delivery_ids])
    rows = connection.execute(problems.select().where(theirs, problems.c.payload.is_not(None)))
    return [dict(row) for row in rows.mappings()]


def customer_key_of(connection: sa.Connection, place: Place) -> str | None:
    account, name, record_id = place
    table = metadata.tables[name]
    row = connection.execute(table.select().filter_by(account=account, id=record_id)).mappings().first()
    return row.get("customer_key") if row else None


def mask_history(connection: sa.Connection, place: Place, mask: Callable[[str, str | None], str | None]) -> None:
    """Mask what a record's columns held earlier. `mask` takes a column's name and its text."""
    account, name, record_id = place
    history = changes.select().filter_by(account=account, table_name=name, record_id=record_id)
    rows = [dict(row) for row in connection.execute(history).mappings()]
    sides = ["old_value", "new_value"]
    masked = [row | {side: mask(row["field"], row[side]) for side in sides} for row in rows]
    bulk.update(connection, changes, sides, [new for old, new in zip(rows, masked, strict=True) if new != old])


def rewrite(connection: sa.Connection, table: sa.Table, row: Row, payload: str) -> None:
    bulk.update(connection, table, ["payload"], [row | {"payload": payload}])


def erase(connection: sa.Connection, place: Place, masked: Row, now: datetime) -> None:
    """Remove a record's buyer, and overwrite the `masked` columns, into which their details had been copied."""
    account, name, record_id = place
    table = metadata.tables[name]
    values = {column.name: None for column in table.c if column.info.get("personal")} | {"customer_key": None} | masked
    differs = sa.or_(*(table.c[column].is_distinct_from(value) for column, value in values.items()))
    bulk.later(
        connection,
        table.update().filter_by(account=account, id=record_id).where(differs).values({**values, "changed_at": now}),
    )
    history = changes.delete().filter_by(account=account, record_id=record_id)
    bulk.later(connection, history.where(changes.c.table_name == name, changes.c.field.in_(values)))
    if table is sales:
        bulk.later(connection, buyers.delete().filter_by(account=account, sale_id=record_id))
        bulk.later(connection, history.where(changes.c.table_name == buyers.name))
