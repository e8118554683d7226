"""Open and close problems, and add them to the messages that decide a run's outcome."""

import logging
from collections.abc import Callable, Sequence

import sqlalchemy as sa

from kiwisync.engine.run import Run
from kiwisync.model.problems import Problem, ProblemKey
from kiwisync.store.state import problems

log = logging.getLogger(__name__)


def report(run: Run, connection: sa.Connection, found: Sequence[Problem], origin: str = "api") -> None:
    for problem in found:
        if problem.kind == "unreadable_field":
            run.messages.say(problem.message)
        # A delivery's problem does not fail the run yet, because a later delivery may still resolve it.
        elif origin != "webhook":
            run.messages.flag(problem.message)
        # A receiver prints no summary at the end, so it logs each problem at once.
        level = logging.WARNING if run.job.command == "serve" else logging.DEBUG
        log.log(level, problem.message, extra={"action": "problem", "account": run.name})
    if not run.job.dry_run:
        problems.note(connection, run.name, found, origin, run.id, run.job.runtime.clock.now())


def close(
    run: Run,
    connection: sa.Connection,
    matching: Callable[[ProblemKey, str], bool],
    among: problems.Open | None = None,
) -> None:
    """Close the open problems whose key and origin match. Without `among`, all of the account's are considered."""
    if not run.job.dry_run:
        still_open = problems.open_ones(connection, run.name) if among is None else among
        closed = [row.id for key, row in still_open.items() if matching(key, row.origin)]
        problems.close(connection, closed, run.job.runtime.clock.now())


def flag_open(run: Run, of: str | None = None, origin: str = "api") -> None:
    """Flag a stream's open problems, so that a run which did not meet them again still does not report success."""
    if run.job.dry_run:
        return
    with run.job.database.read() as connection:
        for key, row in problems.open_ones(connection, run.name).items():
            if key.stream == (of or run.stream) and row.origin == origin and key.kind != "unreadable_field":
                run.messages.flag(row.message)
