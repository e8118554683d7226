"""Build a stream for a list that has no filter for changes, and so is read whole on every run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple, Self

from kiwisync.http.client import Client
from kiwisync.mapping.fields import Context, Unreadable
from kiwisync.model.problems import WHOLE_LIST, Problem
from kiwisync.model.records import Record, Rejected, Row, SourceKind, Version
from kiwisync.platforms.paging import Listing
from kiwisync.platforms.streams import Batch, Reading, Stream

_BATCH = 2000


class Part(NamedTuple):
    """This is a part of a list, such as the tickets of one event. Each part is stored as it comes."""

    payloads: list[Any]
    trouble: str | None = None
    """This says why a row may be missing. If any part sets it, the run deletes nothing."""
    covers: Callable[[Any], bool] | None = lambda value: True
    """Given a stored row's `listed_by` column, this says whether the part would have had that row."""

    @classmethod
    def of(cls, listing: Listing) -> Self:
        trouble = None if listing.complete else "The list was incomplete, so a row may be missing."
        return cls([*listing.items.values(), *listing.without_id], trouble)


@dataclass(frozen=True)
class Collection:
    """This describes a list. A stored row that a complete reading of the list lacks is marked deleted."""

    name: str
    table: str
    scope: str | None
    kind: str
    recognise: Callable[[dict[str, Any]], bool]
    ping: Callable[[Client], object]
    """This makes the cheapest request that needs the right to read the list."""
    read: Callable[[Client, Reading], Iterator[Part]]
    map: Callable[[Any, Context], list[Record]]
    complete: Callable[[list[dict[str, Any]], date], list[dict[str, Any]]] | None = None
    listed_by: str = "id"
    import_note: str | None = None

    @property
    def stream(self) -> Stream:
        return Stream(
            self.name,
            self.table,
            (self.kind,),
            self._sync,
            probe=self._probe,
            scope=self.scope,
            complete=self.complete,
            import_note=self.import_note,
        )

    def _probe(self, reading: Reading) -> list[str]:
        self.ping(reading.client)
        return []

    def _sync(self, reading: Reading) -> Iterator[Batch]:
        seen: set[str | None] = set()
        troubles: list[str] = []
        covers: list[Callable[[Any], bool]] = []
        for part in self.read(reading.client, reading):
            results = self.stream.map_payloads(part.payloads, reading.today, reading.map)
            for start in range(0, len(results), _BATCH):
                yield Batch(results[start : start + _BATCH])
            seen.update(item.id for item in results)
            troubles += filter(None, [part.trouble])
            covers += filter(None, [part.covers])
            if any(isinstance(item, Rejected) and item.id is None for item in results):
                troubles.append("A listed row has no id, so it could be any of the stored ones.")
        live = reading.stored.column(self.listed_by) if covers and not troubles else {}
        yield Batch(
            # An optional stream has its scope saved instead. Either shows that the key could once read the list.
            complete_as_of=None if troubles or self.scope else reading.now,
            gone=[key for key, value in live.items() if key not in seen and any(it(value) for it in covers)],
            problems=[
                Problem(self.name, WHOLE_LIST, "incomplete_listing", f"{trouble} Nothing was deleted.")
                for trouble in troubles[:1]
            ],
            resolves=lambda key: key.record_id == WHOLE_LIST or (not troubles and key.record_id not in seen),
        )


def by_update_time(row: Row) -> Version:
    if (at := row.get("updated_at") or row.get("created_at")) is None:
        raise Unreadable("created_at is missing")
    return Version(SourceKind.API, at)
