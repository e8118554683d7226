"""A problem is something that could not be read or checked. It stays open until a later run resolves it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from kiwisync.model.records import Document

Kind = Literal[
    "set_aside",
    "unreadable_field",
    "fetch_failed",
    "incomplete_listing",
    "deletions_withheld",
    "scope_lost",
    "count_mismatch",
    "unknown_status",
    "receiver_down",
    "deliveries_lost",
]


class ProblemKey(NamedTuple):
    """These fields identify a problem within an account, so that a later run can find and close it."""

    stream: str
    record_id: str
    kind: str


@dataclass(frozen=True)
class Problem:
    stream: str
    record_id: str
    kind: Kind
    message: str
    document: Document | None = None
    """This is the payload that could not be read, kept so that `replay` can try it again."""


WHOLE_LIST = "list"
"""This takes the place of a record's id in a problem that concerns all of a stream."""
