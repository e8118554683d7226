"""Record the start and the end of a run in sync_runs, and build its summary."""

import sqlalchemy as sa

from kiwisync.engine.messages import MAX_MESSAGES
from kiwisync.engine.run import Run
from kiwisync.errors import DatabaseError
from kiwisync.model.problems import Problem
from kiwisync.store import bulk
from kiwisync.store.state import problems, run_log
from kiwisync.summary import Outcome, RunSummary

_BRINGING_SALES = ("sales", "files", "payloads")


def start(run: Run, connection: sa.Connection) -> None:
    job = run.job
    run.id = run_log.start(connection, run.name, run.stream, job.command, job.runtime.clock.now(), job.is_lasting)


def finish(run: Run, seconds: float = 0.0, outcome: Outcome | None = None, message: str | None = None) -> RunSummary:
    """Record how the run ended, and return its summary. Unless `outcome` is given, the run's messages decide it."""
    messages, database, rows, traffic = run.messages, run.job.database, run.counts.rows_so_far(), run.traffic.figures()
    lines = [*filter(None, [message]), *messages.lines]
    tells_of_statuses = outcome != "failed" and run.stream in _BRINGING_SALES
    unknown: bulk.Answer[list[Problem]] = list
    if run.id:
        ending = {
            "outcome": "failed" if messages.gave_up else outcome or messages.outcome,
            "message": "\n".join(lines) or None,
            "finished_at": run.job.runtime.clock.now(),
        }
        try:
            with database.write() as connection:
                if run.quota:
                    run.quota.close(connection)
                run_log.record(connection, run.id, rows, traffic, **ending)
                if rows["inserted"] or rows["updated"]:
                    database.backend.refresh_statistics(connection)
                if tells_of_statuses:
                    unknown = problems.ask_unknown_statuses(connection, run.name)
        except DatabaseError:
            # A run that has already failed keeps its first error. The next run closes its row in sync_runs.
            if outcome != "failed":
                raise
    elif tells_of_statuses:
        with database.read() as connection:
            unknown = problems.ask_unknown_statuses(connection, run.name)
    lines += [found.message for found in unknown()[:MAX_MESSAGES]]
    return RunSummary(
        run.name,
        run.stream,
        messages.outcome if outcome is None or (outcome, messages.outcome) == ("stopped", "attention") else outcome,
        inserted=rows["inserted"],
        updated=rows["updated"],
        deleted=rows["deleted"],
        unchanged=rows["unchanged"],
        requests=traffic["requests"],
        retries=traffic["retries"],
        seconds=round(seconds, 3),
        messages=tuple(lines),
        changes=tuple(run.preview.changes),
        records=run.counts.records(),
    )
