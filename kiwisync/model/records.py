"""What the platforms hand to the store: the only vocabulary that the two share."""

from datetime import UTC, datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct

MAPPERS_REVISION = 4
"""Raise it when a mapper adds or corrects a stored value. Accounts are then filled from their payloads."""

Row = dict[str, Any]
"""The columns that a source carries. A column that is left out keeps its stored value."""

WHOLE = "whole"
"""The slot of a payload that describes all of its record."""

EXPORTED = "export-"
"""Begins the id of a record to which an export gives none."""

ALL, SOME = "", None
"""What a child list `covers`: every row of its table, or only those that it has."""


def plain_name(name: str) -> str:
    """An export knows a product only by its name, which may be padded."""
    return " ".join(name.casefold().split())


class Document(Struct, frozen=True):
    """A payload, and the platform's name for its shape."""

    kind: str
    payload: Any

    def packed(self) -> "Packed":
        return Packed(self.kind, msgspec.json.encode(self.payload))


class Packed(Struct, frozen=True):
    """A document as it is stored: JSON, which takes little memory while a batch waits for the writer."""

    kind: str
    utf8: bytes

    @property
    def text(self) -> str:
        return self.utf8.decode()

    def unpacked(self) -> Document:
        return Document(self.kind, msgspec.json.decode(self.utf8))


class ChildList(Struct, frozen=True):
    table: str
    rows: list[Row]
    covers: str | None = ALL
    """Stored rows whose id starts with this, and that the list lacks, are gone."""
    spares: tuple[str, ...] = ()
    """Id prefixes about which the list says nothing, although `covers` includes them."""

    def speaks_for(self, row_id: str) -> bool:
        return self.covers is not None and row_id.startswith(self.covers) and not row_id.startswith(self.spares)


class Version(Struct, frozen=True):
    """Where a payload stands in its record's life."""

    at: datetime
    rank: int
    """How far along the status is. It settles ties."""
    stage: int = 0
    """A delivery never takes a record back to an earlier stage, whatever its time says."""
    exact: bool = True
    """True for the API. Deliveries are only compared to the minute."""
    dated: bool = True
    """False when the payload has no update time, so that `at` is only a lower bound."""
    received: datetime | None = None
    """When the payload was first stored, which is the upper bound of an undated one."""
    edition: tuple[Any, ...] = ()
    """Only a row of an export has one. It orders two files in which the row has the same time."""


class Record(Struct, frozen=True):
    """One root row with its children, as one payload describes them."""

    table: str
    id: str
    row: Row
    children: list[ChildList]
    source: Packed
    slot: str = WHOLE
    """One payload is kept per record and slot: the newest."""
    version: Version | None = None
    """Without a version, the payload that was read last wins."""
    weak: frozenset[str] = frozenset()
    """Columns that only fill gaps, because other sources know them better."""
    rising: frozenset[str] = frozenset()
    """Columns that take the greatest value of any source."""
    creates: bool = True
    """False when the payload only adds to a record that another source must bring."""
    notes: tuple[str, ...] = ()
    """Fields that could not be read and became null."""
    best: frozenset[str] = frozenset()
    """Columns that this source knows best, whatever its time. Among such sources, the latest edition wins."""
    assumed: frozenset[str] = frozenset()
    """Columns that it only guesses, so that even a weak value wins over them."""


class Rejected(Struct, frozen=True):
    """A payload whose id, money or ordering time cannot be read."""

    id: str | None
    reason: str
    document: Document


EventKind = Literal["order", "trial", "late", "canceled", "plan_change", "notice"]
"""`plan_change` is one that has been applied. A `notice`, such as a scheduled change, changes nothing yet."""


class SubscriptionEvent(Struct, frozen=True, omit_defaults=True):
    """What one delivery says about a subscription. It is stored as JSON, and holds nothing personal."""

    subscription_id: str
    kind: EventKind
    says: str | None = None
    """This is the subscription's status as it was sent, in lower case."""
    at: datetime | None = None
    """The time that it carries, which may only be that of its order."""
    ended_at: datetime | None = None
    order_id: str | None = None
    ordered_at: datetime | None = None
    """When that order was paid, or else made."""
    is_paid: bool = False
    paid_orders: tuple[tuple[str, datetime], ...] = ()
    """Every paid order that it mentions."""
    price_cents: int | None = None
    currency: str | None = None
    plan_id: str | None = None
    plan_name: str | None = None
    frequency: str | None = None
    period: tuple[str, int] | None = None
    charges: int | None = None
    next_payment: datetime | None = None
    trial_end: datetime | None = None
    access_until: datetime | None = None
    has_access: bool | None = None
    active_period: bool | None = None
    stored_at: datetime = datetime.fromtimestamp(0, UTC)
    is_live: bool = False
    """Whether the receiver got it, so that `stored_at` is about when it happened. A file can be of any age."""

    @property
    def order_ids(self) -> list[str]:
        return [*filter(None, [self.order_id]), *(order_id for order_id, _ in self.paid_orders)]
