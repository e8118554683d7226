"""Run the work of a command such as `sync`, and print its summary."""

import logging
import signal
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

from kiwisync.cli import output
from kiwisync.cli.progress import show_progress
from kiwisync.cli.shell import INTERRUPTED, Shell, halt_on_signals
from kiwisync.clock import Halt
from kiwisync.errors import KiwisyncError
from kiwisync.summary import Change, RunSummary, Summary, counted, noun_of, reading_order

if TYPE_CHECKING:
    from kiwisync.engine.job import Runtime
    from kiwisync.settings.loading import Needs
    from kiwisync.settings.model import Settings


def execute(shell: Shell, work: Callable[["Runtime"], Summary]) -> tuple[Summary, int]:
    """Run the work with progress bars and signal handling, and return its summary and exit code."""
    from kiwisync.engine.job import Runtime

    halt = Halt()
    with show_progress(shell) as progress, halt_on_signals(halt) as received:
        try:
            summary = work(Runtime(halt=halt, progress=progress))
            code = 3 if summary.needs_attention else 0
        except KiwisyncError as error:
            if error.summary is None:
                raise
            summary, code = error.summary, error.exit_code
    return summary, INTERRUPTED if signal.SIGINT in received else code


def run_and_show(
    shell: Shell, work: Callable[["Settings", "Runtime"], Summary], dry_run: bool = False, needs: "Needs" = "everything"
) -> int:
    summary, code = execute(shell, partial(work, shell.settings(needs)))
    if shell.json:
        output.print_json({"exit_code": code, "dry_run": dry_run, "runs": [asdict(run) for run in summary.runs]})
    else:
        for run in summary.runs:
            for change in run.changes:
                output.print_line(f"{run.account}: {describe(change)}")
        if not shell.quiet:
            print_summary(summary)
            if dry_run:
                output.print_line("Dry run: nothing was written.")
    log_messages(summary)
    return code


def describe(change: Change) -> str:
    if change.field in (None, "deleted_at"):
        return f"{change.action} {place(change)}"
    return f"update {place(change)} {change.field}: {shown(change.old)} -> {shown(change.new)}"


def place(change: Change) -> str:
    child = "" if change.row_id == change.record_id else f"/{change.row_id}"
    return f"{change.table} {change.record_id}{child}"


def shown(value: str | None) -> str:
    return "null" if value is None else value if len(value) <= 120 else f"{value[:117]}..."


def print_summary(summary: Summary) -> None:

    if not summary.runs:
        output.print_line("Nothing to do.")
    for run in summary.runs:
        requests = f"{counted(run.requests, 'request')}, " if run.requests else ""
        records = (_records(run, table) for table in sorted(run.records, key=reading_order))
        facts = [run.outcome, *records, f"{requests}{run.seconds:.1f} s"]
        output.print_line(f"{run.account} {run.stream}: {'; '.join(facts)}")


def _records(run: RunSummary, table: str) -> str:
    """Describe what a run did to one table, such as "3,000 new sales, 2 changed"."""
    counts, noun = run.records[table], noun_of(table)
    others = {"changed": counts["updated"], "deleted": counts["deleted"]}
    # The sales stream reads only some of the stored sales, so its count of unchanged ones would look like a total.
    if run.stream != "sales":
        others["unchanged"] = counts["unchanged"]
    parts = [counted(counts["inserted"], f"new {noun}")] if counts["inserted"] else []
    for word, number in others.items():
        if number:
            parts.append(f"{number:,} {word}" if parts else f"{counted(number, noun)} {word}")
    return ", ".join(parts) or f"no {noun}s changed"


def log_messages(summary: Summary) -> None:
    levels = {"failed": logging.ERROR, "busy": logging.ERROR, "attention": logging.WARNING}
    # Several streams of an account often fail for the same reason, which is logged only once.
    lines = {
        (run.account, text): levels.get(run.outcome, logging.INFO) for run in summary.runs for text in run.messages
    }
    for (account, text), level in lines.items():
        output.log.log(level, text, extra={"action": "result", "account": account})
