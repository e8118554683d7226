"""The description of a platform: its settings, its catalogue, its streams, its webhooks and its mappers."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from kiwisync.http.auth import Auth
from kiwisync.http.client import Client
from kiwisync.http.reply import Reply
from kiwisync.http.window import Limit
from kiwisync.mapping.fields import Context, Unreadable, id_of, require_indexable
from kiwisync.mapping.personal import PersonalFields
from kiwisync.mapping.sheets import Export
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms.paging import Listing
from kiwisync.platforms.streams import Stream
from kiwisync.platforms.webhooks import Webhooks

Mapper = Callable[[Any, Context], list[Record]]


@dataclass(frozen=True)
class Catalogue:
    """These are the requests for the stream `products`, which the engine runs the same way for every platform.

    It lists the products, fetches each, and deletes one only if the list lacks it and `fetch` says that it is gone.
    """

    list: Callable[[Client], Listing]
    fetch: Callable[[Client, str, dict[str, Any] | None, Set[str]], Document | None]
    """Given a product's id, its list item if any and its stored price ids, this returns it whole, or None if gone."""
    ping: Callable[[Client], Reply]
    """This makes the cheapest list request."""
    is_id: Callable[[str], bool]
    """This says whether an id that a user typed looks like one of the platform's."""
    locate: Callable[[Client, Sequence[str]], Listing] = lambda client, ids: Listing(
        extra_products={key: set() for key in ids}
    )
    """This finds the products behind ids that a user typed. They come in `extra_products`, with their price ids."""


@dataclass(frozen=True)
class Question:
    setting: str
    label: str
    is_secret: bool = False


@dataclass(frozen=True)
class Setup:
    """This is what `kiwisync init` says and asks to get a key. Only the `required` settings need an answer."""

    where: str
    """This tells the user where to find or make a key."""
    questions: tuple[Question, ...]
    scope_advice: Callable[[frozenset[str]], Iterable[str]] = lambda scopes: ()
    """Given the scopes of a key that works, this says what its owner should know about them."""


@dataclass(frozen=True)
class Platform:
    name: str
    base_url: str
    requests_per_minute: int
    required: tuple[str, ...]
    """These are the settings without which no request can be made. `api_key` is read from `NAME_API_KEY`."""
    optional: tuple[str, ...]
    setup: Setup
    auth: Callable[[Mapping[str, str], Callable[[str], str]], Auth]
    """This takes the account's settings, and a function that names one of them as the user wrote it."""
    catalogue: Catalogue
    recognise: Callable[[dict[str, Any]], str | None]
    """For `import`, this returns the kind of a saved payload, or None if it is not this platform's."""
    mappers: Mapping[str, Mapper]
    """For each kind of document, this has the function that turns its payload into records."""
    streams: tuple[Stream, ...] = ()
    """These are the streams besides the catalogue."""
    webhooks: Webhooks | None = None
    exports: tuple[Export, ...] = ()
    personal_fields: PersonalFields = field(default_factory=PersonalFields)
    without_secrets: Callable[[Document], Document] = lambda document: document
    """Every document passes through this before it is mapped or stored, also one of the kind `unknown`."""
    first_day: datetime = datetime(2020, 1, 1, tzinfo=UTC)
    """An account's history begins here, unless its setting `sales_since` says otherwise."""
    identity: str | None = None
    """This names the setting that says whose data an account holds."""
    shorter_limits: tuple[Limit, ...] = ()
    """These are rate limits over less than a minute. They scale with the `requests_per_minute` setting."""
    wait_in_body: Callable[[Reply], float | None] | None = None
    """This reads how many seconds to wait from the body of a 429."""
    scopes: Callable[[Client], frozenset[str]] = lambda client: frozenset()
    """This returns the scopes that the key is known to have."""
    inspect: Callable[[Client, str, Mapping[str, str]], Iterable[str]] = lambda client, account, settings: ()
    """For `check`, this says what else the key shows of the account."""
    unmapped: Callable[[Document], set[str]] | None = None
    """For `check`, this returns the fields of a product that have no column."""
    chargeback_limit: Decimal | None = None
    """This is the highest chargeback rate that the platform allows a seller, if it publishes one."""
    resend_menu: str | None = None
    """For the report, this is the path through the dashboard's menus to where webhooks are resent."""
    has_carts: bool = False
    """This is true if the platform tells of abandoned carts."""
    gives_net: bool = True
    """This is false if the platform states neither a sale's net nor its fee, so that only gross revenue is known."""
    refunds_only_by_webhook: bool = False
    """This is true if the API does not show refunds, so that they are missing unless webhooks are received."""
    has_open_disputes: bool = True
    """This is false if no sale is ever `disputed`, which spares the report a search through all of the sales."""

    @property
    def stream_names(self) -> tuple[str, ...]:
        return ("products", *(stream.name for stream in self.streams))

    @property
    def optional_streams(self) -> dict[str, Stream]:
        return {stream.name: stream for stream in self.streams if stream.scope}

    def stream(self, name: str) -> Stream:
        return next(stream for stream in self.streams if stream.name == name)

    def table_of(self, stream: str) -> str:
        return next((it.table for it in self.streams if it.name == stream), stream)

    def stream_of(self, kind: str) -> str:
        """Return the name under which the problems of a document of this kind are filed."""
        if self.webhooks and any(route.kind == kind for route in self.webhooks.routes):
            return "webhooks"
        if stream := next((it for it in self.streams if kind in it.kinds), None):
            return stream.name
        return "products" if kind in self.mappers and all(export.kind != kind for export in self.exports) else "files"

    def map(self, document: Document, context: Context) -> list[Record] | list[Rejected]:
        """Turn a document into records, or reject it with the reason. This never raises.

        A document that is rightly left out, such as a payment in test mode, gives no record.
        """
        document = self.without_secrets(document)
        try:
            if document.kind not in self.mappers or not isinstance(document.payload, dict):
                raise Unreadable(f"it is not a payload that {self.name} is known to send")
            records = self.mappers[document.kind](document.payload, context)
            return [_with_own_source(require_indexable(record)) for record in records]
        except Unreadable as error:
            reason = str(error)
        except Exception as error:  # one payload must never block those behind it
            reason = f"its mapper failed with {type(error).__name__}; please report that as a bug"
        return [Rejected(id_of(document.payload), reason, document)]


def _with_own_source(record: Record) -> Record:
    """Name the source of a payload that only adds refunds after them, so that it does not replace that of others."""
    if record.creates or not (refunds := record.rows_of("sale_refunds")):
        return record
    return replace(record, source=" ".join([record.source, *sorted(row["id"] for row in refunds)]))


def without_keys(value: Any, keys: Set[str]) -> Any:
    """Return a copy of a JSON value without these keys, at any depth."""
    if isinstance(value, dict):
        return {key: without_keys(item, keys) for key, item in value.items() if key not in keys}
    return [without_keys(item, keys) for item in value] if isinstance(value, list) else value


def has_data(body: Any) -> bool:
    return isinstance(body, dict) and isinstance(body.get("data"), list)


def is_array(body: Any) -> bool:
    return isinstance(body, list)
