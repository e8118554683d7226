"""Keep out the personal data that must not be stored."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.mapping import personal
from kiwisync.model.records import Document, Record
from kiwisync.platforms import personal_fields
from kiwisync.platforms.base import Platform
from kiwisync.store import bulk, erasure
from kiwisync.store.writing import payloads, provisional


class Guard:
    """This removes the buyer from what a transaction writes, if they were erased or personal data is off.

    Only the erasures of the buyers and records at hand are read. Announce a batch with the `prefetch_` methods, so
    that its look-ups share a round trip.
    """

    def __init__(self, connection: sa.Connection, personal_data: bool) -> None:
        erasure.lock_shared(connection)
        self._connection, self._personal_data = connection, personal_data
        self._asked_keys: set[str] = set()
        self._answers: list[bulk.Answer[dict[str, str | None]]] = []
        self._erased: dict[str, str | None] = {}
        self._learned: dict[str, str | None] = {}

    def prefetch_records(self, records: Iterable[Record]) -> None:
        self._prefetch(key for it in records for key in (it.row.get("customer_key"), *_record_keys(it)))

    def prefetch_documents(self, documents: Iterable[tuple[Platform, Document, str | None, str | None]]) -> None:
        """Each item holds the arguments of a later call of `document`."""
        self._prefetch(
            key
            for platform, document, sale_id, subscription_id in documents
            for key in (*_buyer_keys(platform, document), *_document_keys(sale_id, subscription_id))
        )

    def document(
        self, platform: Platform, document: Document, sale_id: str | None, subscription_id: str | None = None
    ) -> Document:
        """Return the document as it may be stored."""
        forgotten = self._is_forgotten(_buyer_keys(platform, document), _document_keys(sale_id, subscription_id))
        return document if self._personal_data and not forgotten else _without_buyer(platform, document, forgotten)

    def records(self, platform: Platform, records: Sequence[Record], mapper: payloads.Mapper) -> Sequence[Record]:
        """Return the records as they may be stored. They must have been passed to `prefetch_records`."""
        self._receive()
        if self._personal_data and not self._erased:
            return records
        allowed = []
        for record in records:
            forgotten = self._is_forgotten([record.row.get("customer_key")], _record_keys(record))
            if record.table == "products" or (self._personal_data and not forgotten):
                allowed.append(record)
            else:
                again = mapper(_without_buyer(platform, record.payload.unpacked(), forgotten))
                # The record keeps its id, because a cart's id can be derived from the buyer who was just removed.
                allowed += [
                    replace(provisional.with_id(item, record.id), version=record.version)
                    for item in again
                    if isinstance(item, Record) and item.table == record.table
                ]
        return allowed

    def save(self, now: datetime) -> None:
        """Remember a forgotten buyer's new records, whose later payloads may name them without an e-mail."""
        erasure.remember(self._connection, self._learned, now)

    def _prefetch(self, keys: Iterable[str | None]) -> None:
        if new := set(filter(None, keys)) - self._asked_keys:
            self._asked_keys |= new
            self._answers.append(erasure.ask_erased(self._connection, new))

    def _receive(self) -> None:
        while self._answers:
            self._erased |= self._answers.pop()()

    def _is_forgotten(self, buyer_keys: Iterable[str | None], record_keys: list[str]) -> bool:
        keys = [*buyer_keys, *record_keys]
        self._prefetch(keys)
        self._receive()
        if (found := next((key for key in keys if key and key in self._erased), None)) is None:
            return False
        new = {key: self._erased[found] for key in record_keys if key not in self._erased}
        self._learned |= new
        self._erased |= new
        return True


def _buyer_keys(platform: Platform, document: Document) -> set[str]:
    return personal.buyer_keys(document.payload, personal_fields(platform, document.kind))


def _record_keys(record: Record) -> list[str]:
    own, row = erasure.record_key(record.table, record.id), record.row
    if "subscription_id" in row or "alias_id" in row:
        return [*_document_keys(row.get("alias_id"), row.get("subscription_id")), own]
    return [own]


def _document_keys(sale_id: str | None, subscription_id: str | None) -> list[str]:
    ids = {"sales": sale_id, "customer_subscriptions": subscription_id}
    return [erasure.record_key(table, record_id) for table, record_id in ids.items() if record_id]


def _without_buyer(platform: Platform, document: Document, forgotten: bool) -> Document:
    fields = personal_fields(platform, document.kind)
    return Document(document.kind, personal.scrub(document.payload, fields, keep_key=not forgotten))
