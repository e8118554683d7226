"""This module holds a simulated account's sales, and the different ways in which Kiwify's sales list might behave."""

import bisect
import random
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from typing import Literal

import msgspec

from kiwisync.simulator.upstream import Payload

Range = tuple[datetime, datetime]


@dataclass(slots=True)
class Entry:
    created: datetime
    updated: datetime
    status: str | None
    body: bytes
    """The sale is encoded once, so that serving a page costs next to nothing."""


class Ledger:
    def __init__(self, rng: random.Random) -> None:
        self.entries: dict[str, Entry] = {}
        self.inclusive = True
        self.descending = False
        self.sorted_by: Literal["updated", "created"] = "updated"
        self.update_filter: Literal["narrows", "replaces", "ignored"] = "narrows"
        self.shuffle_ties = False
        self.overcount = 0
        self.count: Literal["total", "capped", "page"] = "total"
        self.status_filter: Literal["narrows", "ignored"] = "narrows"
        self._random = rng
        self._by_creation: list[Entry] | None = None
        self._results: dict[object, list[Entry]] = {}

    def put(self, sale: Payload) -> Payload:
        times = (datetime.fromisoformat(sale[key]) for key in ("created_at", "updated_at"))
        self.entries[sale["id"]] = Entry(next(times), next(times), sale.get("status"), msgspec.json.encode(sale))
        self._by_creation = None
        return sale

    def get(self, sale_id: str) -> Payload:
        return dict(msgspec.json.decode(self.entries[sale_id].body))

    def remove(self, sale_id: str) -> None:
        del self.entries[sale_id]
        self._by_creation = None

    def query(self, created: Range, updated: Range | None, status: str | None = None) -> list[Entry]:
        if self._by_creation is None:
            self._by_creation, self._results = sorted(self.entries.values(), key=attrgetter("created")), {}
        key = (created, updated, self.inclusive, self.descending, self.sorted_by, self.update_filter)
        if key not in self._results or self.shuffle_ties:
            self._results[key] = self._matching(self._by_creation, created, updated)
        if status is None or self.status_filter == "ignored":
            return self._results[key]
        return [entry for entry in self._results[key] if entry.status == status]

    def _matching(self, entries: list[Entry], created: Range, updated: Range | None) -> list[Entry]:
        if updated is None or self.update_filter != "replaces":
            start, end = (bisect.bisect_left, bisect.bisect_right)[:: 1 if self.inclusive else -1]
            key = attrgetter("created")
            entries = entries[start(entries, created[0], key=key) : end(entries, created[1], key=key)]
        if updated is not None and self.update_filter != "ignored":
            low, high = updated
            entries = [
                item for item in entries if low < item.updated < high or (self.inclusive and item.updated in updated)
            ]
        if self.shuffle_ties:
            entries = self._random.sample(entries, len(entries))
        return sorted(entries, key=attrgetter(self.sorted_by), reverse=self.descending)
