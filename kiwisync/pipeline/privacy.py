"""Keep out the personal data that must not be stored, and erase a buyer on request."""

import json
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import partial
from urllib.parse import quote
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync import jsontext
from kiwisync.errors import DatabaseError, UsageError
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context
from kiwisync.platforms import PLATFORMS
from kiwisync.records import Document, Record, Rejected, Row
from kiwisync.store import accounts, erasure, payloads
from kiwisync.store.database import Database


class Guard:
    """For one write transaction."""

    def __init__(self, connection: sa.Connection, personal_data: bool) -> None:
        self._connection, self._personal_data = connection, personal_data
        self._erased = erasure.erased_keys(connection)
        self._learned: set[str] = set()

    def document(self, document: Document, sale_id: str | None, subscription_id: str | None = None) -> Document:
        if self._personal_data and not self._erased:
            return document
        place = _places(sales=sale_id, customer_subscriptions=subscription_id)
        forgotten = self._is_forgotten(personal.buyer_keys(document.payload), place)
        return document if self._personal_data and not forgotten else _without_buyer(document, forgotten)

    def records(self, records: Sequence[Record], remap: payloads.Remap) -> Sequence[Record]:
        if self._personal_data and not self._erased:
            return records
        allowed = []
        for record in records:
            place = _places(**{"customer_subscriptions": record.row.get("subscription_id"), record.table: record.id})
            forgotten = self._is_forgotten([record.row.get("customer_key")], place)
            if record.table == "products" or (self._personal_data and not forgotten):
                allowed.append(record)
            else:
                again = remap(_without_buyer(record.source.unpacked(), forgotten))
                allowed += [
                    replace(item, id=record.id)  # a cart's id can depend on its buyer
                    for item in again
                    if isinstance(item, Record) and item.table == record.table
                ]
        return allowed

    def save(self, now: datetime) -> None:
        """Remember a forgotten buyer's new records, whose later payloads may name them without an e-mail."""
        erasure.remember(self._connection, sorted(self._learned), now)

    def _is_forgotten(self, buyers: Iterable[str | None], place: list[str]) -> bool:
        if forgotten := not self._erased.isdisjoint([*buyers, *place]):
            self._learned.update(key for key in place if key not in self._erased)
            self._erased.update(place)
        return forgotten


def _places(**ids: str | None) -> list[str]:
    return [erasure.record_key(table, record_id) for table, record_id in ids.items() if record_id]


def _without_buyer(document: Document, forgotten: bool) -> Document:
    return Document(document.kind, personal.scrub(document.payload, keep_key=not forgotten))


def forget(database: Database, email: str, now: datetime) -> int:
    """Erase the buyer from every account. Returns how many records were theirs."""
    if (key := personal.customer_key(email)) is None:
        raise UsageError("That is not an e-mail address. Give the address that the buyer used at checkout.")
    with database.write() as connection:
        erasure.erased_keys(connection, exclusive=True)
        places = erasure.records_of(connection, key)
        for table in erasure.HOLDERS:
            for row in erasure.mentioning(connection, table, [email.strip(), quote(email.strip(), safe=""), key]):
                if row.get("table_name", row.get("stream")) != "products" and key in _buyers(row):
                    _scrub(connection, table, row)
                    if "table_name" in row:
                        places.add((row["account"], row["table_name"], row["record_id"]))
        known = accounts.known(connection)
        for place in places:
            account = known[place[0]]
            remap = partial(PLATFORMS[account.platform].map, context=Context(ZoneInfo(account.timezone)))
            masked: Row = {}
            for table in erasure.HOLDERS:
                for row in erasure.about(connection, table, place):
                    scrubbed = _scrub(connection, table, row)
                    if "table_name" in row:
                        masked |= _masked_columns(payloads.record_of(scrubbed, remap))
            erasure.erase(connection, place, masked, now)
        erasure.remember(connection, {key, *(erasure.record_key(*place[1:]) for place in places)}, now)
    if database.is_sqlite and not erasure.purge_file(database):
        raise DatabaseError(
            "The buyer is erased from the tables, but an open query keeps old pages in the file's log. "
            "Close it and run `forget` again."
        )
    return len(places)


def _buyers(row: Row) -> set[str]:
    return personal.buyer_keys(json.loads(row["payload"]))


def _scrub(connection: sa.Connection, table: sa.Table, row: Row) -> Row:
    text = jsontext.dumps(personal.scrub(json.loads(row["payload"]), keep_key=False))
    erasure.rewrite(connection, table, row, text)
    return row | {"payload": text}


def _masked_columns(record: Record | Rejected) -> Row:
    row = record.row if isinstance(record, Record) else {}
    return {column: value for column, value in row.items() if isinstance(value, str) and personal.ERASED in value}
