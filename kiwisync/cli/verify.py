"""`kiwisync verify` prints how the database differs from the API, and the commands that repair it."""

import shlex
from dataclasses import asdict
from typing import Annotated

import typer

from kiwisync.cli import output
from kiwisync.cli.shell import Accounts, Only, Shell, command
from kiwisync.cli.summaries import execute, log_messages, place, shown
from kiwisync.summary import Change, RunSummary, Summary

_WORDS = {"insert": "missing", "restore": "missing", "delete": "extra", "update": "different"}
_MAX_IDS = 10
_IDS_A_COMMAND = 100  # a shell limits the length of a line


@command("verify")
def main(
    shell: Shell,
    account: Accounts = None,
    only: Only = None,
    full: Annotated[bool, typer.Option("--full", help="Compare sales field by field, not by counts.")] = False,
) -> int:
    """Compare the database with the API. Writes nothing."""
    from kiwisync.commands.sync import only_counts_sales, verify

    settings = shell.settings()
    summary, code = execute(shell, lambda runtime: verify(settings, runtime, accounts=account, only=only, full=full))
    return _show_differences(shell, summary, code, not full and only_counts_sales(settings, summary))


def _show_differences(shell: Shell, summary: Summary, code: int, only_counted: bool) -> int:
    found = [(run, change) for run in summary.runs for change in run.changes]
    repairs = [line for run in summary.runs for line in _repairs(run)]
    unfinished = any(run.outcome == "stopped" for run in summary.runs)
    code = code or (1 if unfinished else 3 if found else 0)
    if shell.json:
        differences = [{"account": run.account, "kind": _kind(change), **asdict(change)} for run, change in found]
        runs = [{**asdict(run), "changes": len(run.changes)} for run in summary.runs]
        output.print_json({"exit_code": code, "differences": differences, "repair": repairs, "runs": runs})
    else:
        for run, change in found:
            output.print_line(f"{run.account}: {_describe(change)}")
        if repairs:
            if any(_extra(run) for run in summary.runs if run.stream == "sales"):
                output.print_line("Look the extra sales up on the platform, and remove only those that are gone.")
            output.print_line("Changes since the last sync show here too, so sync first and repair what remains.")
            output.print_line("To repair:")
            for line in repairs:
                output.print_command(line)
        if code == 0 and not shell.quiet:
            compared = [run for run in summary.runs if run.outcome == "ok"]
            names = ", ".join(f"{run.account} {run.stream}" for run in compared)
            output.print_line(f"The database matches the API: {names}.")
            if only_counted:
                output.print_line("Sales were only counted. To compare their statuses and amounts, add --full.")
    log_messages(summary)
    return code


def _kind(change: Change) -> str:
    return _WORDS[change.action] if change.field in (None, "deleted_at") else "different"


def _describe(change: Change) -> str:
    text = f"{_kind(change)} {place(change)}"
    if _kind(change) != "different":
        return text
    return f"{text} {change.field}: database {shown(change.old)}, API {shown(change.new)}"


def _extra(run: RunSummary) -> list[str]:
    return sorted({item.record_id for item in run.changes if item.action == "delete" and item.table == run.stream})


def _repairs(run: RunSummary) -> list[str]:
    account, extra = f"--account {run.account}", _extra(run)
    ids = sorted({change.record_id for change in run.changes}.difference(extra))
    if run.stream == "sales":
        groups = (extra[start : start + _IDS_A_COMMAND] for start in range(0, len(extra), _IDS_A_COMMAND))
        removals = [f"kiwisync remove-sale {shlex.join(group)} {account}" for group in groups]
        return [f"kiwisync backfill sales {account}", *removals] if ids else removals
    if extra or len(ids) > _MAX_IDS or (ids and run.stream != "products"):
        return [f"kiwisync sync --only {run.stream} {account}"]
    return [f"kiwisync backfill products {shlex.join(ids)} {account}"] if ids else []
