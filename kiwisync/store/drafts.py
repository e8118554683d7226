"""The writer's short cut for records that the database has never seen, which is nearly all of a first load.

A mapped sale is hundreds of objects. Thousands of them waiting for the writer fall out of the processor's cache,
and then cost more to read than they did to make. So each is encoded at once, on the bet that it is new.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import datetime
from operator import attrgetter

import sqlalchemy as sa

from kiwisync.records import Draft, Record
from kiwisync.store import bulk, payloads
from kiwisync.store.diff import children_of
from kiwisync.store.encoding import new_row
from kiwisync.store.schema import bookkeeping, metadata


def draft(record: Record, sqlite: bool) -> Draft:
    lines = []
    if record.creates and record.version and not record.notes:
        lines.append(new_row(record.table, record.id, record.row, sqlite))
        for child in record.children:
            for row in child.rows:
                lines.append(new_row(child.table, record.id, row, sqlite))
    return Draft(record.table, record.id, record.slot, record.source, lines)


def unseen(connection: sa.Connection, account: str, drafts: Sequence[Draft], spared: Collection[str]) -> list[Draft]:
    """The drafts with nothing to be compared or merged with: no row, no child, no payload, and no twin here."""
    times = Counter(item.id for item in drafts)
    new = [item for item in drafts if item.lines and times[item.id] == 1 and item.id not in spared]
    new.sort(key=attrgetter("id"))  # ids are random; in order, each page of an index is visited once
    places = [(bookkeeping.payloads, "record_id")]
    for root in {item.table for item in new}:
        places += [(metadata.tables[root], "id"), *((child, child.info["parent_key"]) for child in children_of(root))]
    ids = [item.id for item in new]
    for table, by in places:
        if stored := bulk.present(connection, table, account, by, ids):
            new = [item for item in new if item.id not in stored]
            ids = [item.id for item in new]
    return new


def insert(connection: sa.Connection, account: str, new: Sequence[Draft], now: datetime) -> int:
    """Returns the number of data rows."""
    lines = [line for item in new for line in item.lines]
    if new:
        bulk.insert_data(connection, account, now, lines)
        payloads.save_first(connection, account, new, now)
    return len(lines)
