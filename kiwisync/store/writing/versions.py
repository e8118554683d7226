"""Keep the catalogue's history tables in step with a batch of products.

A record is compared with the current version, and not with the stored row. So the repair of a row that was edited by
hand makes no version, and a change that an older release stored without one gets it at the next read.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache

import sqlalchemy as sa

from kiwisync.model.records import Record, Row
from kiwisync.store import bulk
from kiwisync.store.schema.catalogue import products
from kiwisync.store.schema.history import HISTORIES
from kiwisync.store.writing.diff import Diff, Tables

_Key = tuple[str, str]
"""A row is known by its product's id and its own."""
_TICK = timedelta(microseconds=1)


@dataclass
class Versions:
    """These are the writes to the history tables, by the name of the catalogue table."""

    at: datetime
    opened: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))
    closed: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))
    amended: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))


def ask(connection: sa.Connection, account: str, product_ids: Collection[str], now: datetime) -> Tables:
    """Ask for the products' current versions, and for those that may have ended later than our clock now says."""
    recent = f"(valid_to IS NULL OR valid_to >= '{(now - timedelta(days=2)).date()}')"
    return {
        name: bulk.ask_rows(connection, history, account, _product_column(name), product_ids, (), recent)
        for name, history in HISTORIES.items()
    }


def ask_left_open(connection: sa.Connection, account: str) -> bulk.Answer[set[str]]:
    """Ask which products have a current version, although they were deleted by hand or by an older release."""
    own = HISTORIES[products.name].c
    live = sa.select(products.c.id).where(products.c.account == account, products.c.deleted_at.is_(None))
    found = bulk.ask(connection, sa.select(own.id).where(own.account == account, own.valid_to.is_(None)).except_(live))
    return lambda: {row.id for row in found()}


def plan(
    history: Tables, tables: Tables, records: Sequence[Record], gone: Collection[str], diff: Diff, corrects: bool
) -> Versions:
    """Work out the versions that go with `diff`. `tables` has the stored rows of the records, as they were before it.

    `corrects` means that the records come from stored payloads, so a value that they change amends the current version.
    """
    result = Versions(diff.now)
    written = {it.id: it for it in records if (products.name, it.id) in diff.fates and it.id not in gone}
    past = {name: rows() for name, rows in history.items()}
    for name, versions in past.items():
        current = _by_key(name, (it for it in versions if it["valid_to"] is None))
        stored = _by_key(name, tables[name]()) if written else {}
        updated = _by_key(name, (row for (table, _), rows in diff.updates.items() if table == name for row in rows))
        given = _given(name, written.values())
        for key in sorted({*current, *stored, *given}):
            version, row = current.get(key), updated.get(key) or stored.get(key)
            if key[0] in gone or (key[0] in written and key not in given and _is_gone(name, key, row, written[key[0]])):
                result.closed[name] += [version] if version else []
            elif key[0] in written and (row or key in given):
                _compare(result, name, key, version, stored.get(key, {}), given.get(key, {}), corrects)
    result.at = _after_all_versions(result, past)
    return result


def apply(connection: sa.Connection, account: str, planned: Versions) -> None:
    for name, history in HISTORIES.items():
        content = _content(name)
        bulk.update(connection, history, content, planned.amended[name])
        bulk.update(connection, history, ["valid_to"], [it | {"valid_to": planned.at} for it in planned.closed[name]])
        names = [*dict.fromkeys((_product_column(name), "id")), *content]
        rows = ([*map(row.get, names)] for row in planned.opened[name])
        bulk.insert(connection, history, names, rows, account=account, valid_from=planned.at)


def _compare(
    result: Versions, name: str, key: _Key, version: Row | None, stored: Row, given: Row, corrects: bool
) -> None:
    # An edit by hand does not move `changed_at`, and so stays out of the history.
    known = version if version and (not stored or stored["changed_at"] <= version["valid_from"]) else stored
    new = known | given | {_product_column(name): key[0], "id": key[1]}
    if version is None:
        result.opened[name].append(new)
    elif changed := [column for column in _content(name) if new[column] != version[column]]:
        news = [column for column in changed if not HISTORIES[name].c[column].info.get("quiet")]
        if all(corrects and new[column] != stored.get(column) for column in news):
            result.amended[name].append(version | new)
        else:
            result.closed[name].append(version)
            result.opened[name].append(new)


def _is_gone(name: str, key: _Key, row: Row | None, product: Record) -> bool:
    """Say whether a child row that the product's record lacks is deleted."""
    if row is None:
        return any(child.table == name and child.is_complete_for(key[1]) for child in product.children)
    return row["deleted_at"] is not None


def _after_all_versions(planned: Versions, past: Mapping[str, list[Row]]) -> datetime:
    """Return the planned time, or a later one if the clock has gone back since these products last changed."""
    times = [planned.at]
    changing = {
        row[_product_column(name)] for name in HISTORIES for row in (*planned.opened[name], *planned.closed[name])
    }
    for name, versions in past.items():
        by = _product_column(name)
        times += [(it["valid_to"] or it["valid_from"]) + _TICK for it in versions if it[by] in changing]
    return max(times)


def _given(name: str, records: Iterable[Record]) -> dict[_Key, Row]:
    if name == products.name:
        return {(it.id, it.id): it.row for it in records}
    lists = ((it.id, child) for it in records for child in it.children if child.table == name)
    return {(product_id, row["id"]): row for product_id, child in lists for row in child.rows}


def _by_key(name: str, rows: Iterable[Row]) -> dict[_Key, Row]:
    return {(row[_product_column(name)], row["id"]): row for row in rows}


def _product_column(name: str) -> str:
    return "id" if name == products.name else "product_id"


@cache
def _content(name: str) -> list[str]:
    return [it.name for it in HISTORIES[name].c if not it.primary_key and it.name != "valid_to"]
