"""Every state that a catalogue has had, and how the history tables compare with that."""

from collections import defaultdict
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

import msgspec

from tests.support import truth

_NEVER = datetime.max.replace(tzinfo=UTC)


class State(NamedTuple):
    since: datetime
    row: dict | None
    """This is None while the row is not in the catalogue."""


class CatalogueLog:
    def __init__(self, upstream):
        self._upstream, self._products = upstream, defaultdict(list)
        self._began = upstream.clock.now()
        self.record()

    def record(self):
        """Note each product that has changed. Call this under the upstream's lock, after every edit."""
        products, now = self._upstream.products, self._upstream.clock.now()
        for key in products.keys() | self._products.keys():
            body, log = msgspec.json.encode(products.get(key)), self._products[key]
            if not log or log[-1][1] != body:
                log.append((now, body))

    def owners(self, children):
        """Return the product of each child of this kind that there has ever been."""
        products = (msgspec.json.decode(body) for log in self._products.values() for _, body in log)
        return {child["id"]: it["id"] for it in products if it for child in it[children]}

    def differences(self, site):
        self.record()
        account, states, found = self._upstream.platform, self._states(), []
        syncs = _whole_syncs(site, account)
        for table in truth.catalogue_tables(account):
            parent, where = "id" if table == "products" else "product_id", f"WHERE account = '{account}'"
            rows = site.dicts(f"SELECT * FROM {table} {where} AND deleted_at IS NULL")
            live, versions = {(table, it[parent], it["id"]): _plain(it) for it in rows}, defaultdict(list)
            for it in site.dicts(f"SELECT * FROM {table}_history {where} ORDER BY valid_from"):
                versions[table, it[parent], it["id"]].append(_plain(it))
            for key in {key for key in states if key[0] == table} | versions.keys() | live.keys():
                faults = _faults(versions[key], states[key], live.get(key), syncs)
                found += [f"{table}_history {key[1:]} {fault}" for fault in faults]
        return found

    def _states(self):
        """Return each row's states, by its table, its product and its id. All begin as absent."""
        states = defaultdict(lambda: [State(self._began, None)])
        for product_id, log in self._products.items():
            before = {}
            for since, body in log:
                product = msgspec.json.decode(body)
                rows = truth.catalogue_rows(self._upstream.platform, product) if product else {}
                for table, key in rows.keys() | before.keys():
                    if (row := rows.get((table, key))) != before.get((table, key)):
                        states[table, product_id, key].append(State(since, row and _plain(row)))
                before = rows
        return states


def _whole_syncs(site, account):
    """Return the start and end of each sync that read the whole catalogue.

    The older releases keep no history. They read no sales from Chargefy either, so the first such run marks their end.
    """
    runs = f"account = '{account}' AND stream = 'products' AND command = 'sync' AND outcome = 'ok'"
    runs += " AND id > (SELECT min(id) FROM sync_runs WHERE account = 'chargefy' AND stream = 'sales')"
    spans = [
        tuple(map(truth.plain, it)) for it in site.rows(f"SELECT started_at, finished_at FROM sync_runs WHERE {runs}")
    ]
    return [(start, end) for start, end in spans if start < end]


def _plain(row):
    """The history does not follow `sales_qty`, so versions that an upgrade rebuilds do not have it."""
    return {column: truth.plain(value, column) for column, value in row.items() if column != "sales_qty"}


def _content(version):
    return {column: value for column, value in version.items() if column not in ("valid_from", "valid_to")}


def _shows(stored, true):
    return stored is true if None in (stored, true) else true.items() <= stored.items()


def _faults(versions, states, row, syncs):
    """Yield what is wrong with one row's versions. `row` is the live row, if there is one."""
    told = [None]
    for version, following in pairwise([*versions, None]):
        start, end = version["valid_from"], version["valid_to"] or _NEVER
        next_start = following["valid_from"] if following else _NEVER
        if not start < end <= next_start:
            yield f"overlaps at {start}"
        if following and end == next_start and _content(version) == _content(following):
            yield f"has a version twice at {end}"
        told += [version, None] if end < next_start else [version]
    if not _shows(row, told[-1] and _content(told[-1])):
        yield "does not end with the row as it is"
    if place := _first_out_of_order(told, [it.row for it in states], _shows):
        fault = "has a version that was not true in its turn" if told[place] else "has a gap after"
        yield f"{fault}: {told[place] or told[place - 1]}. Its true states were {states}"
    ends = [*(it.since for it in states[1:]), _NEVER]
    lasting = [it for it, end in zip(states, ends, strict=True) if any(it.since < a and b < end for a, b in syncs)]
    place = _first_out_of_order([None, *(it.row for it in lasting)], told, lambda true, stored: _shows(stored, true))
    if place:
        yield f"lacks a state that lasted across a whole sync: {lasting[place - 1]}"


def _first_out_of_order(items, among, matches):
    """Return the place of the first item that cannot be found in `among` at or after the one before it."""
    reached = 0
    for place, item in enumerate(items):
        reached = next((it for it in range(reached, len(among)) if matches(item, among[it])), None)
        if reached is None:
            return place
    return None
