"""Erase a buyer on request."""

import json
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from urllib.parse import quote
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.errors import UsageError
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context
from kiwisync.platforms import PERSONAL_FIELDS, PLATFORMS
from kiwisync.records import Record, Rejected, Row
from kiwisync.store import accounts, erasure, payloads
from kiwisync.store.database import Database


@dataclass(frozen=True)
class Traces:
    """What an erasure would reach."""

    places: list[erasure.Place]
    payloads: dict[str, int]
    """How many rows of each table keep a payload of theirs."""


def find_buyer(database: Database, email: str) -> Traces:
    key = _key(email)
    with database.read(snapshot=True) as connection:
        places, mentions = _search(connection, email, key)
        for table in erasure.HOLDERS:
            mentions += [(table, row) for place in places for row in erasure.about(connection, table, place)]
    rows = {(table.name, *(row[column.name] for column in table.primary_key)) for table, row in mentions}
    counts = Counter(row[0] for row in rows)
    return Traces(sorted(places), {table.name: counts[table.name] for table in erasure.HOLDERS})


def forget_buyer(database: Database, email: str, now: datetime) -> int:
    """Erase the buyer from every account. Returns how many records were theirs."""
    key = _key(email)
    with database.write() as connection:
        erasure.lock(connection)
        places, mentions = _search(connection, email, key)
        for table, row in mentions:
            _scrub(connection, table, row)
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
        erasure.remember(
            connection, dict.fromkeys([key, *(erasure.record_key(*place[1:]) for place in places)], key), now
        )
    database.backend.purge()
    return len(places)


def _key(email: str) -> str:
    if (key := personal.customer_key(email)) is None:
        raise UsageError("That is not an e-mail address. Give the address that the buyer used at checkout.")
    return key


def _search(connection: sa.Connection, email: str, key: str) -> tuple[set[erasure.Place], list[tuple[sa.Table, Row]]]:
    """The buyer's records, and the rows whose payload names them."""
    mentions = [
        (table, row)
        for table in erasure.HOLDERS
        for row in erasure.mentioning(connection, table, [email.strip(), quote(email.strip(), safe=""), key])
        if row.get("table_name", row.get("stream")) != "products" and key in _buyers(row)
    ]
    named = {(row["account"], row["table_name"], row["record_id"]) for _, row in mentions if "table_name" in row}
    return erasure.records_of(connection, key) | named, mentions


def _buyers(row: Row) -> set[str]:
    return personal.buyer_keys(json.loads(row["payload"]), PERSONAL_FIELDS)


def _scrub(connection: sa.Connection, table: sa.Table, row: Row) -> Row:
    text = jsontext.dumps(personal.scrub(json.loads(row["payload"]), PERSONAL_FIELDS, keep_key=False))
    erasure.rewrite(connection, table, row, text)
    return row | {"payload": text}


def _masked_columns(record: Record | Rejected) -> Row:
    row = record.row if isinstance(record, Record) else {}
    return {column: value for column, value in row.items() if isinstance(value, str) and personal.ERASED in value}
