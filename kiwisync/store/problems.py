"""What could not be read or checked. A problem stays open until a good read closes it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.records import Document
from kiwisync.store.schema.bookkeeping import OPEN, problems
from kiwisync.store.schema.sales import UNKNOWN_STATUS, sales
from kiwisync.summary import counted

Kind = Literal[
    "set_aside",
    "unreadable_field",
    "fetch_failed",
    "incomplete_listing",
    "deletions_withheld",
    "count_mismatch",
    "unknown_status",
]


class Key(NamedTuple):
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


def open_ones(connection: sa.Connection, account: str) -> dict[Key, sa.Row[*tuple[Any, ...]]]:
    columns = problems.c["id", "stream", "record_id", "kind", "origin", "message"]
    rows = connection.execute(sa.select(*columns).where(problems.c.account == account, OPEN).order_by(problems.c.id))
    return {Key(row.stream, row.record_id, row.kind): row for row in rows}


def open_by_id(connection: sa.Connection, ids: Collection[int]) -> dict[int, bool]:
    """Whether each is open. An id that no problem has is left out."""
    rows = connection.execute(sa.select(*problems.c["id", "resolved_at"]).where(problems.c.id.in_(ids)))
    return {row.id: row.resolved_at is None for row in rows}


def unknown_statuses(connection: sa.Connection, account: str) -> list[Problem]:
    """One for each status that no view counts, commonest first. They follow the table, and are never stored."""
    query = sa.select(sales.c.status, sa.func.count()).where(sales.c.account == account, UNKNOWN_STATUS)
    found = []
    rows = connection.execute(query.group_by(sales.c.status))
    for status, number in sorted(rows, key=lambda row: (-row[1], row[0] or "")):
        what = "no status" if status is None else f'the status "{status[:60]}"'
        message = (
            f"No view counts the money of {counted(number, 'sale')} with {what}. "
            "If the platform shows such a sale as paid, the revenue is too low: upgrade kiwisync, or report the status."
        )
        found.append(Problem("sales", status or "", "unknown_status", message))
    return found


def note(
    connection: sa.Connection, account: str, found: Sequence[Problem], origin: str, run_id: int, now: datetime
) -> None:
    for problem in found:
        key = {
            "account": account,
            "stream": problem.stream,
            "record_id": problem.record_id,
            "kind": problem.kind,
        }
        document = problem.document
        values = {
            "origin": origin,
            "message": problem.message,
            "payload_kind": document and document.kind,
            "payload": document and jsontext.dumps(document.payload),
            "run_id": run_id,
            "last_seen_at": now,
        }
        if not connection.execute(problems.update().filter_by(**key).where(OPEN).values(values)).rowcount:
            connection.execute(problems.insert(), {**key, **values, "first_seen_at": now})


def close(connection: sa.Connection, ids: Collection[int], now: datetime) -> None:
    if ids:
        closing = problems.update().where(problems.c.id == sa.bindparam("problem")).values(resolved_at=now)
        connection.execute(closing, [{"problem": problem} for problem in ids])


def document_of(connection: sa.Connection, problem_id: int) -> Document:
    row = connection.execute(problems.select().where(problems.c.id == problem_id)).one()
    return Document(row.payload_kind, jsontext.LENIENT.decode(row.payload))
