"""Open and close a run's problems, and let them decide its outcome."""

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
        elif origin != "webhook":  # a later delivery of the same run may still mend it
            run.messages.flag(problem.message)
        # A receiver has no summary to wait for.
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
    """Close the open problems whose key and origin match. `among` are all of them, if they are already at hand."""
    if not run.job.dry_run:
        still_open = problems.open_ones(connection, run.name) if among is None else among
        closed = [row.id for key, row in still_open.items() if matching(key, row.origin)]
        problems.close(connection, closed, run.job.runtime.clock.now())


def flag_open(run: Run, of: str | None = None, origin: str = "api") -> None:
    """A run that did not meet a standing problem again must still not report success over it."""
    if run.job.dry_run:
        return
    with run.job.database.read() as connection:
        for key, row in problems.open_ones(connection, run.name).items():
            if key.stream == (of or run.stream) and row.origin == origin and key.kind != "unreadable_field":
                run.messages.flag(row.message)
