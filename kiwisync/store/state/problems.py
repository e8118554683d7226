"""Store problems, which record what could not be read or checked. A problem stays open until a good read closes it."""

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.metrics.subscriptions import statuses
from kiwisync.model.problems import Problem, ProblemKey
from kiwisync.model.records import Document, Row
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import OPEN, problems
from kiwisync.store.schema.recurring import customer_subscriptions, exported_subscriptions, listed_subscriptions
from kiwisync.store.schema.sales import UNKNOWN_STATUS, sales
from kiwisync.summary import counted

_ONE_OPEN = next(index for index in problems.indexes if index.name == "sync_problems_open")


class OpenProblem(NamedTuple):
    id: int
    origin: str
    message: str


Open = dict[ProblemKey, OpenProblem]
_COLUMNS = (*ProblemKey._fields, *OpenProblem._fields)


def ask_open(connection: sa.Connection, account: str) -> bulk.Answer[Open]:
    """Ask for all of the account's open problems, oldest first. Code that runs per batch uses `ask_open_about`."""
    query = sa.select(*problems.c[_COLUMNS]).where(problems.c.account == account, OPEN).order_by(problems.c.id)
    found = bulk.ask(connection, query)
    return lambda: _by_key(row._asdict() for row in found())


def ask_open_about(connection: sa.Connection, account: str, record_ids: Collection[str]) -> bulk.Answer[Open]:
    """Ask for the open problems of these records only, in any stream."""
    found = bulk.ask_rows(connection, problems, account, "record_id", record_ids, _COLUMNS, OPEN.text)
    return lambda: _by_key(found())


def _by_key(rows: Iterable[Row]) -> Open:
    return {
        ProblemKey(row["stream"], row["record_id"], row["kind"]): OpenProblem(row["id"], row["origin"], row["message"])
        for row in rows
    }


def open_ones(connection: sa.Connection, account: str) -> Open:
    return ask_open(connection, account)()


def open_by_id(connection: sa.Connection, ids: Collection[int]) -> dict[int, bool]:
    """Map each of these ids to whether its problem is open. An id that no problem has is left out."""
    rows = connection.execute(sa.select(*problems.c["id", "resolved_at"]).where(problems.c.id.in_(ids)))
    return {row.id: row.resolved_at is None for row in rows}


def ask_unknown_statuses(connection: sa.Connection, account: str) -> bulk.Answer[list[Problem]]:
    """Ask for one problem for each status that no view counts, commonest first.

    These problems are worked out from the tables each time, and are never stored.
    """
    query = sa.select(sales.c.status, sa.func.count()).where(sales.c.account == account, UNKNOWN_STATUS)
    of_sales = bulk.ask(connection, query.group_by(sales.c.status))
    exported = _ask_subscription_statuses(connection, account, exported_subscriptions.c.status, "files")
    delivered = _ask_subscription_statuses(connection, account, customer_subscriptions.c.raw_status, "webhooks")
    listed = _ask_subscription_statuses(
        connection, account, listed_subscriptions.c.status, "subscriptions", statuses.LISTED
    )
    return lambda: [*_of_statuses(of_sales()), *exported(), *delivered(), *listed()]


def _ask_subscription_statuses(
    connection: sa.Connection,
    account: str,
    column: sa.ColumnClause[str],
    stream: str,
    known: Collection[str] = statuses.KNOWN,
) -> bulk.Answer[list[Problem]]:
    assert column.table is not None
    own, is_unknown = column.table.c, sa.func.lower(column).not_in(sorted(known))
    query = sa.select(column, sa.func.count()).where(own.account == account, own.deleted_at.is_(None), is_unknown)
    found = bulk.ask(connection, query.group_by(column).order_by(sa.func.count().desc(), column))

    def problem(status: str, number: int) -> Problem:
        message = (
            f'The status "{status[:60]}" of {counted(number, "subscription")} is unknown, so it does not count '
            "as active. If such subscribers still pay, the MRR is too low: upgrade kiwisync, or report the status."
        )
        return Problem(stream, status, "unknown_status", message)

    return lambda: [problem(*row) for row in found()]


def unknown_statuses(connection: sa.Connection, account: str) -> list[Problem]:
    return ask_unknown_statuses(connection, account)()


def _of_statuses(rows: bulk.Found) -> list[Problem]:
    found = []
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
    rows = [
        {
            "account": account,
            "stream": problem.stream,
            "record_id": problem.record_id,
            "kind": problem.kind,
            "origin": origin,
            "message": problem.message,
            "payload_kind": problem.document and problem.document.kind,
            "payload": problem.document and jsontext.dumps(problem.document.payload),
            "run_id": run_id,
            "first_seen_at": now,
            "last_seen_at": now,
        }
        for problem in found
    ]
    bulk.upsert(connection, problems, rows, on=_ONE_OPEN, kept=["first_seen_at"])


def close(connection: sa.Connection, ids: Collection[int], now: datetime) -> None:
    bulk.update(connection, problems, ["resolved_at"], [{"id": key, "resolved_at": now} for key in ids])


def document_of(connection: sa.Connection, problem_id: int) -> Document:
    row = connection.execute(problems.select().where(problems.c.id == problem_id)).one()
    return Document(row.payload_kind, jsontext.LENIENT.decode(row.payload))
