"""Give each affiliate and co-producer one `payee_key`, whichever details a source names them by.

The API gives a co-producer's id and document, a webhook their id and e-mail, and an export their document and e-mail.
Details that come together are one person's, and `sync_payees` remembers that. When a share joins two payees, the stored
rows of one take the key of the other. The key that stays does not depend on the order in which the shares came.
"""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.model.payees import document_of, email_of, pseudonym
from kiwisync.model.records import Record, Row
from kiwisync.store import bulk
from kiwisync.store.schema.account import payees
from kiwisync.store.schema.sales import sale_splits


class Key(NamedTuple):
    """Of all the keys that a payee's details suggest, the least is theirs."""

    preference: str
    payee_key: str


def ask(connection: sa.Connection, account: str, records: Sequence[Record]) -> bulk.Answer[list[Row]]:
    ids = {detail for details in _shares(records) for detail in details}
    return bulk.ask_rows(connection, payees, account, "id", ids)


class Payees:
    """These are the payees of a batch, once its shares have been joined with the stored details."""

    def __init__(self, stored: Sequence[Row], records: Sequence[Record]) -> None:
        self._stored = {row["id"]: Key(row["preference"], row["payee_key"]) for row in stored}
        self._first = dict(self._stored)
        self._replaced: dict[Key, Key] = {}
        for details in _shares(records):
            met = [self._first.setdefault(detail, key) for detail, key in details.items()]
            keys = set(map(self._current, met))
            least = min(keys | set(map(self._current, details.values())))
            self._replaced |= dict.fromkeys(keys - {least}, least)

    def _current(self, key: Key) -> Key:
        while key in self._replaced:
            key = self._replaced[key]
        return key

    def with_keys(self, sales: Sequence[Record], stored_splits: Sequence[Row]) -> list[Record]:
        """Return the merged sales with their payees' keys on their splits."""
        stored = {(row["sale_id"], row["id"]): row for row in stored_splits}

        def keyed(sale: Record, split: Row) -> Row:
            if known := [self._first[it] for it in _details(sale, split) if it in self._first]:
                return split | {"payee_key": min(map(self._current, known)).payee_key}
            # The split comes from a payload that was stored earlier, or `forget` has masked its details.
            old = stored.get((sale.id, split["id"]), {})
            is_same = old.get("payee_key") and all(old[it] == split.get(it) for it in ("name", "email", "document_id"))
            return split | {"payee_key": old["payee_key"]} if is_same else split

        def with_key(sale: Record) -> Record:
            children = [
                replace(it, rows=[keyed(sale, row) for row in it.rows]) if it.table == sale_splits.name else it
                for it in sale.children
            ]
            return replace(sale, children=children)

        return [with_key(sale) if any(_splits(sale)) else sale for sale in sales]

    def save(self, connection: sa.Connection, account: str, now: datetime) -> None:
        """Store the new details, and give the rows of payees who were joined the key that stays."""
        new = sorted(self._first.keys() - self._stored.keys())
        rows = ([detail, *self._current(self._first[detail])] for detail in new)
        bulk.insert(connection, payees, ("id", *Key._fields), rows, account=account)
        if joined := {old.payee_key: self._current(old) for old in self._stored.values() if old in self._replaced}:
            for table in payees, sale_splits:
                values = {
                    name: sa.case({old: getattr(key, name) for old, key in joined.items()}, value=table.c.payee_key)
                    for name in Key._fields
                    if name in table.c
                }
                theirs = table.update().where(table.c.account == account, table.c.payee_key.in_(joined))
                bulk.later(connection, theirs.values({**values, "changed_at": now} if table is sale_splits else values))


def _splits(sale: Record) -> Iterator[Row]:
    return (row for child in sale.children if child.table == sale_splits.name for row in child.rows)


def _shares(records: Sequence[Record]) -> Iterator[dict[str, Key]]:
    return filter(None, (_details(sale, split) for sale in records for split in _splits(sale)))


def _details(sale: Record, split: Row) -> dict[str, Key]:
    """Map the hash of each detail that identifies a share's receiver to the key that this detail suggests."""
    given = {"1 e-mail": email_of(split), "2 account": split.get("partner_account_id")}
    details = {(key := pseudonym(it)): Key(preference, key) for preference, it in given.items() if it}
    if document := document_of(split):
        # There are so few CPFs that one could be found from its hash, so this key is made from the sale instead.
        made = sale.row.get("created_at")
        minute = f"{made.astimezone(UTC):%Y-%m-%d %H:%M}" if made else "undated"
        share = f"{sale.row.get('reference') or sale.id} {split['id']} {split.get('name')}"
        details[f"document-{pseudonym(document)}"] = Key(f"3 sale {minute}", pseudonym(share))
    return details
