"""Erase a buyer on request."""

import json
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.errors import UsageError
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context
from kiwisync.model.records import Record, Rejected, Row
from kiwisync.platforms import PLATFORMS, personal_fields
from kiwisync.store import erasure
from kiwisync.store.database import Database
from kiwisync.store.schema.bookkeeping import deliveries, problems
from kiwisync.store.state import accounts
from kiwisync.store.writing import payloads

# These LIKE patterns match a punctuated Brazilian tax number, a CPF or a CNPJ. Each `_` matches any one character.
_SUBSCRIPTIONS = ("customer_subscriptions", "listed_subscriptions")
_PUNCTUATED = {11: "{}{}{}_{}{}{}_{}{}{}_{}{}", 14: "{}{}_{}{}{}_{}{}{}_{}{}{}{}_{}{}"}


@dataclass(frozen=True)
class Traces:
    """These are the records and payloads that forgetting a buyer would change."""

    places: list[erasure.Place]
    payloads: dict[str, int]
    """This counts, per table, the rows that hold one of the buyer's payloads."""


class _Search:
    """This finds the records and payloads with a buyer's e-mail address, and then those that are linked to them."""

    def __init__(self, connection: sa.Connection, email: str) -> None:
        self._connection, self.key = connection, _key(email)
        self.accounts = accounts.known(connection)
        self.places: dict[erasure.Place, str | None] = {}
        """This maps each of the buyer's records to the pseudonym under which its charges were counted."""
        self._rows: dict[tuple[Any, ...], tuple[sa.Table, Row]] = {}
        for place in erasure.records_of(connection, self.key):
            self._add_place(place, self.key)
        for table, row in self._mentioning([email.strip(), quote(email.strip(), safe=""), self.key]):
            if self.key in personal.buyer_keys(_payload(row), self.fields_of(row)):
                self._add(table, row, self.key)
        self._follow_subscriptions_and_documents()
        delivery_ids = [row["id"] for table, row in self.rows if table is deliveries]
        for row in erasure.problems_of(connection, delivery_ids):
            self._add(problems, row)

    @property
    def rows(self) -> list[tuple[sa.Table, Row]]:
        return list(self._rows.values())

    def payloads(self) -> list[tuple[Any, personal.PersonalFields]]:
        return [(_payload(row), self.fields_of(row)) for _, row in self.rows]

    def fields_of(self, row: Row) -> personal.PersonalFields:
        """Return the keys that are personal in the payload of this row."""
        return self.fields_in(row["account"], row.get("payload_kind", row["kind"]))

    def fields_in(self, account: str, kind: str | None = None) -> personal.PersonalFields:
        stored = self.accounts.get(account)
        return personal_fields(PLATFORMS.get(stored.platform) if stored else None, kind)

    def _follow_subscriptions_and_documents(self) -> None:
        """Add the payloads that name a subscription of theirs, or that have their tax number and no e-mail."""
        searched: set[str] = set()
        while True:
            ids = {(it[0], jsontext.dumps(it[2])) for it in self.places if it[1] in _SUBSCRIPTIONS}
            own = [(payload, fields) for payload, fields in self.payloads() if isinstance(payload, dict)]
            documents = {number for payload, fields in own for number in personal.documents_in(payload, fields)}
            punctuated = {_PUNCTUATED[len(it)].format(*it) for it in documents if len(it) in _PUNCTUATED}
            if not (needles := ({text for _, text in ids} | documents | punctuated) - searched):
                return
            searched |= needles
            for table, row in self._mentioning(needles):
                named = any(row["account"] == account and _names_subscription(row, text) for account, text in ids)
                has_document = documents & personal.documents_in(_payload(row), self.fields_of(row))
                if named or (has_document and not personal.buyer_keys(_payload(row), self.fields_of(row))):
                    self._add(table, row)

    def _mentioning(self, needles: Collection[str]) -> list[tuple[sa.Table, Row]]:
        return [
            (table, row)
            for table in erasure.HOLDERS
            for row in erasure.mentioning(self._connection, table, needles)
            if row.get("table_name", row.get("stream")) != "products"
        ]

    def _add(self, table: sa.Table, row: Row, key: str | None = None) -> None:
        self._rows[table.name, *(row[column.name] for column in table.primary_key)] = table, row
        if "table_name" in row and (place := _place(row)) not in self.places:
            self._add_place(place, key or erasure.customer_key_of(self._connection, place))

    def _add_place(self, place: erasure.Place, key: str | None) -> None:
        self.places[place] = key
        for table in erasure.HOLDERS:
            for row in erasure.about(self._connection, table, place):
                self._add(table, row)


def find_buyer(database: Database, email: str) -> Traces:
    with database.read(snapshot=True) as connection:
        found = _Search(connection, email)
    counts = Counter(table.name for table, _ in found.rows)
    return Traces(sorted(found.places), {table.name: counts[table.name] for table in erasure.HOLDERS})


def access_of(database: Database, email: str) -> list[Row]:
    """Return the products that the buyer has access to now, which erasing them takes out of `customer_access`."""
    query = sa.text(
        "SELECT account, product_id, product_name FROM customer_access "
        "WHERE email = lower(:email) AND has_access ORDER BY account, product_id"
    )
    with database.read() as connection:
        # A dry run does not update the views, so those of an older release may lack this one.
        if "customer_access" not in database.backend.view_names(connection):
            return []
        return [dict(row) for row in connection.execute(query, {"email": email.strip()}).mappings()]


def forget_buyer(database: Database, email: str, now: datetime) -> int:
    """Erase the buyer from every account, and return how many records were theirs."""
    with database.write() as connection:
        erasure.lock(connection)
        found = _Search(connection, email)
        # One payload may repeat a detail that only another one gives as the buyer's.
        details = personal.details_in(found.payloads())
        masked: dict[erasure.Place, Row] = {place: {} for place in found.places}
        for table, row in found.rows:
            scrubbed = _scrub(connection, table, row, found.fields_of(row), details)
            if "table_name" in row:
                account = found.accounts[row["account"]]
                mapper = partial(PLATFORMS[account.platform].map, context=Context(ZoneInfo(account.timezone)))
                masked[_place(row)] |= _masked_columns(payloads.record_of(scrubbed, mapper))
        for place, columns in masked.items():
            erasure.erase(connection, place, columns, now)
            fields = found.fields_in(place[0])
            erasure.mask_history(connection, place, partial(personal.mask, fields=fields, details=details))
        buyers = {erasure.record_key(*place[1:]): key for place, key in found.places.items()}
        for place, key in found.places.items():
            buyers |= {erasure.record_key(place[1], alias): key for alias in erasure.aliases_of(connection, place)}
        erasure.remember(connection, {found.key: found.key, **buyers}, now)
    database.backend.purge()
    return len(found.places)


def _key(email: str) -> str:
    if (key := personal.customer_key(email)) is None:
        raise UsageError("That is not an e-mail address. Give the address that the buyer used at checkout.")
    return key


def _payload(row: Row) -> Any:
    return json.loads(row["payload"])


def _place(row: Row) -> erasure.Place:
    return row["account"], row["table_name"], row["record_id"]


def _names_subscription(row: Row, quoted_id: str) -> bool:
    """Say whether the payload has this JSON string as an id. A tracking field, which anyone can fill, is not one."""
    return re.search(rf'"(subscription_)?id": ?{re.escape(quoted_id)}', row["payload"]) is not None


def _scrub(
    connection: sa.Connection,
    table: sa.Table,
    row: Row,
    fields: personal.PersonalFields,
    details: re.Pattern[str] | None,
) -> Row:
    text = jsontext.dumps(personal.scrub(_payload(row), fields, keep_key=False, details=details))
    erasure.rewrite(connection, table, row, text)
    return row | {"payload": text}


def _masked_columns(record: Record | Rejected) -> Row:
    row = record.row if isinstance(record, Record) else {}
    return {column: value for column, value in row.items() if isinstance(value, str) and personal.ERASED in value}
