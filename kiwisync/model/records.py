"""What the platforms hand to the store: the only vocabulary that the two share."""

from datetime import datetime
from typing import Any

import msgspec
from msgspec import Struct

MAPPERS_REVISION = 4
"""Raise it when a mapper adds or corrects a stored value. Accounts are then filled from their payloads."""

Row = dict[str, Any]
"""The columns that a source carries. A column that is left out keeps its stored value."""

WHOLE_RECORD = "whole"
"""The slot of a payload that describes all of its record."""

EXPORTED = "export-"
"""Begins the id of a record to which an export gives none."""

COMPLETE, PARTIAL = "", None
"""What a child list `complete_for`: every row of its table, or only those that it has."""


def plain_name(name: str) -> str:
    """An export knows a product only by its name, which may be padded."""
    return " ".join(name.casefold().split())


class Document(Struct, frozen=True):
    """A payload, and the platform's name for its shape."""

    kind: str
    payload: Any

    def packed(self) -> "PackedDocument":
        return PackedDocument(self.kind, msgspec.json.encode(self.payload))


class PackedDocument(Struct, frozen=True):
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
    complete_for: str | None = COMPLETE
    """Stored rows whose id starts with this, and that the list lacks, are gone."""
    except_for: tuple[str, ...] = ()
    """Id prefixes about which the list says nothing, although `complete_for` includes them."""

    def is_complete_for(self, row_id: str) -> bool:
        return (
            self.complete_for is not None
            and row_id.startswith(self.complete_for)
            and not row_id.startswith(self.except_for)
        )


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
    payload: PackedDocument
    source: str = WHOLE_RECORD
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
