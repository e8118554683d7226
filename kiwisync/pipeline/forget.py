"""Erase a buyer on request."""

import json
from datetime import datetime
from functools import partial
from urllib.parse import quote
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.errors import DatabaseError, UsageError
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context
from kiwisync.platforms import PLATFORMS
from kiwisync.records import Record, Rejected, Row
from kiwisync.store import accounts, erasure, payloads
from kiwisync.store.database import Database


def forget_buyer(database: Database, email: str, now: datetime) -> int:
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
