"""Run a command, and show how it ended: a table on a terminal, plain lines under cron."""

import logging
import sys
from collections.abc import Callable
from dataclasses import asdict

from kiwisync.cli import output
from kiwisync.cli.progress import show_progress
from kiwisync.cli.shell import Shell, halt_on_signals
from kiwisync.errors import KiwisyncError
from kiwisync.pipeline.run import Runtime
from kiwisync.summary import Change, RunSummary, Summary

_COUNTS = ("inserted", "updated", "deleted", "unchanged", "requests")


def execute(shell: Shell, work: Callable[[Runtime], Summary]) -> tuple[Summary, int]:
    """Returns the summary and the exit code."""
    with show_progress(shell) as progress:
        try:
            summary = work(Runtime(halt=halt_on_signals(), progress=progress))
        except KiwisyncError as error:
            if error.summary is None:
                raise
            return error.summary, error.exit_code
    return summary, 3 if summary.needs_attention else 0


def run_and_show(shell: Shell, work: Callable[[Runtime], Summary], dry_run: bool = False) -> int:
    summary, code = execute(shell, work)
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
    elif sys.stdout.isatty():
        rows = [(run.account, run.stream, run.outcome, *_counts(run), f"{run.seconds:.1f} s") for run in summary.runs]
        output.print_table(("account", "stream", "outcome", *_COUNTS, "time"), rows)
    else:
        for run in summary.runs:
            figures = ", ".join(f"{number} {name}" for number, name in zip(_counts(run), _COUNTS, strict=True))
            output.print_line(f"{run.account} {run.stream}: {run.outcome}; {figures}, {run.seconds:.1f} s")


def log_messages(summary: Summary) -> None:
    levels = {"failed": logging.ERROR, "busy": logging.ERROR, "attention": logging.WARNING}
    # Both streams of an account often fail for one reason.
    lines = {
        (run.account, text): levels.get(run.outcome, logging.INFO) for run in summary.runs for text in run.messages
    }
    for (account, text), level in lines.items():
        output.log.log(level, text, extra={"action": "result", "account": account})


def _counts(run: RunSummary) -> list[int]:
    return [getattr(run, name) for name in _COUNTS]
