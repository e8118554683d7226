"""The records that a platform's mappers make of its payloads, and that the store writes."""

from datetime import datetime
from enum import StrEnum
from typing import Any

import msgspec
from msgspec import Struct

MAPPERS_REVISION = 6
"""Increase this when a mapper adds or corrects a stored value, so that an upgrade maps the stored payloads again."""

Row = dict[str, Any]
"""A row holds the columns that one payload carries. A column that is left out keeps its stored value."""

WHOLE_RECORD = "whole"
"""This is the `source` of a payload that describes all of its record, and so replaces every earlier payload."""

EXPORTED = "export-"
"""An export has no ids, so its records get provisional ones that begin with this prefix."""

COMPLETE, PARTIAL = "", None
"""A child list is complete if it has all of its record's rows in that table, and partial if there may be others."""


def plain_name(name: str) -> str:
    """Return a product's name without case or extra spaces, so that an export's name matches the catalogue's."""
    return " ".join(name.casefold().split())


class Document(Struct, frozen=True):
    """A document is a decoded payload with its `kind`, which selects the platform's mapper for it."""

    kind: str
    payload: Any

    def packed(self) -> "PackedDocument":
        return PackedDocument(self.kind, msgspec.json.encode(self.payload))


class PackedDocument(Struct, frozen=True):
    """This is a document encoded as JSON, which takes little memory while a batch waits to be written."""

    kind: str
    utf8: bytes

    @property
    def text(self) -> str:
        return self.utf8.decode()

    def unpacked(self) -> Document:
        return Document(self.kind, msgspec.json.decode(self.utf8))


class ChildList(Struct, frozen=True):
    """A child list holds a record's rows in one child table, such as the offers of a product."""

    table: str
    rows: list[Row]
    complete_for: str | None = COMPLETE
    """The list has every row whose id starts with this prefix, so any other such row is marked as deleted."""
    except_for: tuple[str, ...] = ()
    """Rows whose id starts with one of these prefixes are kept even if the list lacks them."""

    def is_complete_for(self, row_id: str) -> bool:
        prefix = self.complete_for
        return prefix is not None and row_id.startswith(prefix) and not row_id.startswith(self.except_for)


class SourceKind(StrEnum):
    """The ways by which a payload can reach us. `model/precedence.py` says which of them wins each column."""

    API = "api"
    WEBHOOK = "webhook"
    RELAY = "relay"
    """A third party received the platform's webhook and passed it on in a format of its own."""
    EXPORT = "export"
    """The payload is a row of a file that was downloaded from the platform's dashboard."""


class Version(Struct, frozen=True):
    """A version says where a payload came from and when its record was updated. Most mappers give nothing more."""

    kind: SourceKind
    at: datetime
    has_update_time: bool = True
    """If this is false, `at` is an earlier time, such as the creation, and the update came at some point after it."""
    file_order: tuple[Any, ...] = ()
    """Of two exports that give a row the same update time, the one with the greater value here was made later."""
    stored_at: datetime | None = None
    """The store fills in when it first saved the payload, which is the latest that the update can have happened."""


class Record(Struct, frozen=True):
    """A record is one row of a root table with its child rows, as one payload describes them."""

    table: str
    id: str
    row: Row
    children: list[ChildList]
    payload: PackedDocument
    source: str = WHOLE_RECORD
    """This names where the payload came from and which fields it has, such as `api` or `api-short`. The store keeps the
    newest payload of each source of a record, under this name in `sync_payloads.slot`."""
    version: Version | None = None
    """Without a version, the payload that was read last wins."""
    notes: tuple[str, ...] = ()
    """Each note names a field that could not be read and became null."""
    uncertain: frozenset[str] = frozenset()
    """The payload only implies or forecasts these columns, so they give way to a source that states them."""

    @property
    def creates(self) -> bool:
        """Say whether the record is enough for a new row. A sale without a creation time can only update one."""
        return self.table != "sales" or "created_at" in self.row

    def rows_of(self, table: str) -> list[Row]:
        return [row for child in self.children if child.table == table for row in child.rows]


class Rejected(Struct, frozen=True):
    """This stands for a payload that gave no record, because its id, its money or its time cannot be read."""

    id: str | None
    reason: str
    document: Document
