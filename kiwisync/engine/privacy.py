"""Keep out the personal data that must not be stored."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cached_property

import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.mapping import personal
from kiwisync.model.records import Document, Record
from kiwisync.platforms import personal_fields
from kiwisync.platforms.base import Platform
from kiwisync.store import erasure
from kiwisync.store.writing import payloads, provisional


class Guard:
    """For one write transaction."""

    def __init__(self, connection: sa.Connection, personal_data: bool) -> None:
        self._connection, self._personal_data = connection, personal_data
        self._asked = erasure.ask_erased(connection)
        self._learned: dict[str, str | None] = {}

    @cached_property
    def _erased(self) -> dict[str, str | None]:
        return self._asked()

    @property
    def _lets_all_pass(self) -> bool:
        return self._personal_data and not self._erased

    def document(
        self, platform: Platform, document: Document, sale_id: str | None, subscription_id: str | None = None
    ) -> Document:
        if self._lets_all_pass:
            return document
        place = _places(sales=sale_id, customer_subscriptions=subscription_id)
        forgotten = self._is_forgotten(
            personal.buyer_keys(document.payload, personal_fields(platform, document.kind)), place
        )
        return document if self._personal_data and not forgotten else _without_buyer(platform, document, forgotten)

    def records(self, platform: Platform, records: Sequence[Record], mapper: payloads.Mapper) -> Sequence[Record]:
        if self._lets_all_pass:
            return records
        allowed = []
        for record in records:
            place = _places(**{"customer_subscriptions": record.row.get("subscription_id"), record.table: record.id})
            forgotten = self._is_forgotten([record.row.get("customer_key")], place)
            if record.table == "products" or (self._personal_data and not forgotten):
                allowed.append(record)
            else:
                again = mapper(_without_buyer(platform, record.payload.unpacked(), forgotten))
                # It keeps its id, because a cart's can depend on its buyer.
                allowed += [
                    replace(provisional.with_id(item, record.id), version=record.version)
                    for item in again
                    if isinstance(item, Record) and item.table == record.table
                ]
        return allowed

    def save(self, now: datetime) -> None:
        """Remember a forgotten buyer's new records, whose later payloads may name them without an e-mail."""
        erasure.remember(self._connection, self._learned, now)

    def _is_forgotten(self, buyers: Iterable[str | None], place: list[str]) -> bool:
        if (found := next((key for key in (*buyers, *place) if key and key in self._erased), None)) is None:
            return False
        new = {key: self._erased[found] for key in place if key not in self._erased}
        self._learned |= new
        self._erased.update(new)
        return True


def _places(**ids: str | None) -> list[str]:
    return [erasure.record_key(table, record_id) for table, record_id in ids.items() if record_id]


def _without_buyer(platform: Platform, document: Document, forgotten: bool) -> Document:
    fields = personal_fields(platform, document.kind)
    return Document(document.kind, personal.scrub(document.payload, fields, keep_key=not forgotten))
