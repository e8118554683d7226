"""What a platform gives the pipeline."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from kiwisync.http.auth import Auth
from kiwisync.http.client import Client
from kiwisync.http.reply import Reply
from kiwisync.http.window import Limit
from kiwisync.mapping.fields import Context, Unreadable, id_of
from kiwisync.mapping.personal import PersonalFields
from kiwisync.mapping.sheets import Export
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms.collections import Collection
from kiwisync.platforms.paging import Listing
from kiwisync.platforms.webhooks import Webhooks

Mapper = Callable[[Any, Context], list[Record]]
Period = tuple[datetime, datetime]


@dataclass(frozen=True)
class Catalogue:
    list: Callable[[Client], Listing]
    fetch: Callable[[Client, str, dict[str, Any] | None, Set[str]], Document | None]
    """A whole product, or None if it is gone. Takes its id, its list item if any, and its stored price ids."""
    ping: Callable[[Client], Reply]
    """The cheapest list request."""
    is_id: Callable[[str], bool]
    locate: Callable[[Client, Sequence[str]], Listing] = lambda client, ids: Listing(strays={key: set() for key in ids})
    """What `fetch` needs for a user's ids. `strays` has every product that they stand for, with its price ids."""


class SalesQuery(NamedTuple):
    created: Period
    updated: Period | None
    status: str | None
    page: int
    size: int


class SalesPage(NamedTuple):
    items: Iterable[Any]
    stated_total: int
    size: int | None
    """The page size, where the reply states it."""


class Totals(NamedTuple):
    """As the platform states them."""

    sales: float | None
    net_cents: float | None


@dataclass(frozen=True)
class Sales:
    page: Callable[[Client, SalesQuery], SalesPage]
    first_day: datetime
    max_span: timedelta
    page_size: int
    max_pages: int
    totals: Callable[[Client, Period], Totals | None]
    """None if the key may not ask."""


@dataclass(frozen=True)
class Platform:
    name: str
    base_url: str
    requests_per_minute: int
    required: tuple[str, ...]
    """The settings without which no request can be made."""
    optional: tuple[str, ...]
    auth: Callable[[Mapping[str, str], Callable[[str], str]], Auth]
    """Takes the account's settings, and a function that names one of them as the user wrote it."""
    catalogue: Catalogue
    recognise: Callable[[dict[str, Any]], str | None]
    """The kind of a saved payload, or None if it is not this platform's."""
    mappers: Mapping[str, Mapper]
    identity: str | None = None
    """The setting that says whose data an account holds."""
    shorter_limits: tuple[Limit, ...] = ()
    """Those beside the minute's. They scale with the `requests_per_minute` setting."""
    wait_in_body: Callable[[Reply], float | None] | None = None
    sales: Sales | None = None
    webhooks: Webhooks | None = None
    collections: Mapping[str, Collection] = field(default_factory=dict)
    """By their stream's name."""
    scopes: Callable[[Client], frozenset[str]] = lambda client: frozenset()
    """Those that the key is known to have."""
    secret_fields: frozenset[str] = frozenset()
    """Taken out of a collection's payloads, and out of any that is not recognised."""
    inspect: Callable[[Client, str, Mapping[str, str]], Iterable[str]] = lambda client, account, settings: ()
    """For `check`: what else the key shows of the account."""
    exports: tuple[Export, ...] = ()
    unmapped: Callable[[Document], set[str]] | None = None
    """The fields of a payload that have no column."""
    personal_fields: PersonalFields = field(default_factory=PersonalFields)

    @property
    def streams(self) -> tuple[str, ...]:
        return ("products", *(["sales"] if self.sales else []), *self.collections)

    def table_of(self, stream: str) -> str:
        return self.collections[stream].table if stream in self.collections else stream

    def without_secrets(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.without_secrets(item) for key, item in value.items() if key not in self.secret_fields}
        return list(map(self.without_secrets, value)) if isinstance(value, list) else value

    def stream_of(self, kind: str) -> str:
        if self.webhooks and any(route.kind == kind for route in self.webhooks.routes):
            return "webhooks"
        if listed := next((it for it in self.collections.values() if it.kind == kind), None):
            return listed.name
        if any(export.kind == kind for export in self.exports):
            return "files"
        return "sales" if kind == "sale" else "products" if kind in self.mappers else "files"

    def map(self, document: Document, context: Context) -> list[Record] | list[Rejected]:
        try:
            if document.kind not in self.mappers or not isinstance(document.payload, dict):
                raise Unreadable(f"it is not a payload that {self.name} is known to send")
            return self.mappers[document.kind](document.payload, context)
        except Unreadable as error:
            reason = str(error)
        except Exception as error:  # one payload must never block those behind it
            reason = f"its mapper failed with {type(error).__name__}; please report that as a bug"
        return [Rejected(id_of(document.payload), reason, document)]


def has_data(body: Any) -> bool:
    return isinstance(body, dict) and isinstance(body.get("data"), list)


def is_array(body: Any) -> bool:
    return isinstance(body, list)
