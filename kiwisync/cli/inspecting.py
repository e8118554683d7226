"""The commands that only read."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from kiwisync.cli import output
from kiwisync.cli.shell import Accounts, Only, Shell, command
from kiwisync.clock import Clock
from kiwisync.errors import UsageError


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


@command("status")
def status(
    shell: Shell,
    account: Accounts = None,
    max_age: Annotated[str | None, typer.Option(metavar="2h", help="Exit 3 if a stream is older than this.")] = None,
    problems: Annotated[bool, typer.Option("--problems", help="List the open problems.")] = False,
    prometheus: Annotated[bool, typer.Option("--prometheus", help="Print metrics for a textfile collector.")] = False,
) -> int:
    """Show how fresh each stream is, and its open problems."""
    from kiwisync.cli.status import show_status
    from kiwisync.commands.status import read_status
    from kiwisync.durations import duration
    from kiwisync.store.database import Database

    settings, limit = shell.settings("nothing"), duration(max_age, "--max-age")
    with Database(settings.database_url, settings.schema, read_only=True) as database:
        found = read_status(database, settings, account, limit, Clock().now())
    if limit is not None and not found.streams:
        raise UsageError(f"{database.label} has no account, so nothing is fresh. Check the folder and the settings.")
    return show_status(shell, found, problems, prometheus)


@command("check")
def check(shell: Shell, account: Accounts = None) -> int:
    """Test the settings, database and credentials. Writes nothing."""
    from kiwisync.commands.check import check as run_checks
    from kiwisync.pipeline.job import Runtime

    findings = []
    for finding in run_checks(shell.settings(), Runtime(), account):
        findings.append(finding)
        if not shell.json and (finding.exit_code or not shell.quiet):
            output.print_line(f"{finding.result:<6}  {finding.subject}: {finding.detail}", indent=8)
    code = max(finding.exit_code for finding in findings)
    if shell.json:
        output.print_json({"exit_code": code, "findings": findings})
    return code


@command("verify")
def verify(
    shell: Shell,
    account: Accounts = None,
    only: Only = None,
    full: Annotated[bool, typer.Option("--full", help="Compare sales field by field, not by counts.")] = False,
) -> int:
    """Compare the database with the API. Writes nothing."""
    from kiwisync.cli.verify import show_differences
    from kiwisync.cli.summaries import execute
    from kiwisync.commands import sync as sync_command

    settings, stream = shell.settings(), only and only.value
    summary, code = execute(
        shell, lambda runtime: sync_command.verify(settings, runtime, accounts=account, only=stream, full=full)
    )
    return show_differences(shell, summary, code, full)


@command("sql", ignore_unknown_options=True)  # a query may start with a -- comment
def sql(
    shell: Shell,
    query: Annotated[str | None, typer.Argument(metavar="[QUERY]", help="One SELECT.")] = None,
    format_: Annotated[Format, typer.Option("--format", help="How to print the rows.")] = Format.table,
) -> None:
    """Run a read-only query, or list the tables and views."""
    from kiwisync.cli.sql import print_rows
    from kiwisync.store.database import Database
    from kiwisync.store.migrate import require_current
    from kiwisync.store.names import relations
    from kiwisync.store.query import stream

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema, read_only=True) as database:
        if not database.exists:
            require_current(database)
        shape = "json" if shell.json else format_
        if query is None:
            print_rows(shape, ["name", "type"], iter(relations(database)))
            return
        with stream(database, query) as (columns, rows):
            print_rows(shape, columns, rows)


@command("report")
def report(
    shell: Shell,
    file: Annotated[Path, typer.Option("--output", metavar="FILE", help="Where to write.")] = Path(
        "kiwisync-report.html"
    ),
    account: Accounts = None,
) -> None:
    """Write one HTML page of charts, which needs no network."""
    from kiwisync.web.report import write_report

    write_report(shell.settings("nothing"), file, account, Clock().now())
    shell.tell(f"Wrote {file}", output=str(file))
