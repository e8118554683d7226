"""A collection is a stream that is read whole on every run, and only if the key has its scope."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, NamedTuple, Self

from kiwisync.http.client import Client
from kiwisync.mapping.fields import Context, Unreadable
from kiwisync.model.records import Record, Row, SourceKind, Version
from kiwisync.platforms.paging import Listing


class Reading(NamedTuple):
    now: datetime
    today: date
    since: datetime
    """Where the account's history begins."""
    stored: Callable[[], Mapping[str, dict[str, Any]]]
    """The payloads of earlier runs, by id."""


class Part(NamedTuple):
    """Some of a collection. Each part is stored as it comes."""

    payloads: list[Any]
    trouble: str | None = None
    """Why something may be missing. After that, the run deletes nothing."""
    covers: Callable[[Any], bool] | None = lambda value: True
    """Given a stored row's `listed_by` column, whether the run would have listed that row."""

    @classmethod
    def of(cls, listing: Listing) -> Self:
        trouble = None if listing.complete else "The list never added up, so a row may be missing."
        return cls([*listing.items.values(), *listing.without_id], trouble)


@dataclass(frozen=True)
class Collection:
    name: str
    table: str
    scope: str
    kind: str
    recognise: Callable[[dict[str, Any]], bool]
    ping: Callable[[Client], object]
    """The cheapest request that needs the scope."""
    read: Callable[[Client, Reading], Iterator[Part]]
    map: Callable[[Any, Context], list[Record]]
    complete: Callable[[list[dict[str, Any]], date], list[dict[str, Any]]] = lambda payloads, day: payloads
    """Adds what the payloads of one day lack, such as an id."""
    listed_by: str = "id"
    about_files: str | None = None
    """What an import of its payloads must say."""


def by_update_time(row: Row) -> Version:
    if (at := row.get("updated_at") or row.get("created_at")) is None:
        raise Unreadable("created_at is missing")
    return Version(SourceKind.API, at)
