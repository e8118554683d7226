"""`kiwisync status` shows the state of each stream as text, JSON or Prometheus metrics."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from kiwisync.cli import output
from kiwisync.cli.shell import Accounts, Shell, command
from kiwisync.clock import Clock
from kiwisync.durations import ago, duration
from kiwisync.errors import UsageError
from kiwisync.summary import counted

if TYPE_CHECKING:
    from kiwisync.commands.status import OpenProblem, Status, StreamStatus

_LEFT_OUT = "The key may not read this stream. Give it that right, and the next sync loads it."


@command("status")
def main(
    shell: Shell,
    account: Accounts = None,
    max_age: Annotated[str | None, typer.Option(metavar="2h", help="Exit 3 if a stream is older than this.")] = None,
    problems: Annotated[bool, typer.Option("--problems", help="List the open problems.")] = False,
    prometheus: Annotated[bool, typer.Option("--prometheus", help="Print metrics for a textfile collector.")] = False,
) -> int:
    """Show how fresh each stream is, and its open problems."""
    from kiwisync.commands.status import read_status
    from kiwisync.store.database import Database

    settings, limit = shell.settings("nothing"), duration(max_age, "--max-age")
    with Database(settings.database_url, settings.schema, read_only=True) as database:
        found = read_status(database, settings, account, limit, Clock().now())
    if limit is not None and not found.streams:
        raise UsageError(f"{database.label} has no account, so nothing is fresh. Check the folder and the settings.")
    return _show_status(shell, found, problems, prometheus)


def _show_status(shell: Shell, status: "Status", list_problems: bool, prometheus: bool) -> int:
    code = 3 if any(stream.stale for stream in status.streams) else 0
    if prometheus:
        output.write(sys.stdout, "".join(f"{line}\n" for line in _metrics(status.streams)))
    elif shell.json:
        output.print_json(
            {"exit_code": code, "streams": status.streams, "problems": status.problems, "filling": status.filling}
        )
    else:
        for stream in status.streams:
            if stream.stale or stream.failing or stream.lost or not shell.quiet:
                _print_stream(stream)
        for name in status.filling:
            advice = "Each sync does a part of that. To finish it now, run `kiwisync migrate`."
            output.print_line(f"{name}: an upgrade has yet to fill in some of the stored rows. {advice}")
        if list_problems:
            _print_problems(status.problems, shell.quiet)
        elif status.problems:
            output.print_line(f"Open problems: {len(status.problems)}. List them with `kiwisync status --problems`.")
    return code


def _print_stream(stream: "StreamStatus") -> None:
    if stream.is_left_out and not (any(stream.rows.values()) or stream.open_problems):
        output.print_line(f"{stream.account} {stream.stream}: left out; last run skipped")
        output.print_line(f"  {_LEFT_OUT}")
        return
    event = "last delivery" if stream.stream == "webhooks" else "last success"
    at = f"{stream.last_success:%Y-%m-%d %H:%M} UTC ({ago(stream.age_seconds)})" if stream.last_success else "never"
    running = "receiver running" if stream.stream == "webhooks" else "now running"
    facts = [
        "STALE" if stream.stale else None,
        f"{event} {at}",
        running if stream.last_outcome == "running" else stream.last_outcome and f"last run {stream.last_outcome}",
        counted(stream.open_problems, "open problem"),
        stream.backfill,
    ]
    output.print_line(f"{stream.account} {stream.stream}: {'; '.join(filter(None, facts))}")
    if stream.last_error:
        output.print_line(f"  Why: {stream.last_error}")
    output.print_line("  " + ", ".join(f"{name} {number:,}" for name, number in stream.rows.items()))
    for note in _notes(stream):
        output.print_line(f"  {note}")
    if stream.refused:
        hint = "" if stream.last_success else " None was accepted, so check the secret if the platform sent these."
        output.print_line(f"  Refused for a wrong signature or token: {counted(stream.refused, 'request')}.{hint}")
    if stream.unknown_events:
        names = ", ".join(f"{name} {number:,}" for name, number in stream.unknown_events.items())
        output.print_line(f"  Events that kiwisync does not know, kept but not processed: {names}")


def _notes(stream: "StreamStatus") -> Iterator[str]:
    if stream.is_left_out:
        yield _LEFT_OUT
    if stream.disputed:
        yield f"Disputed now, and still counted as revenue: {counted(stream.disputed, 'sale')}."
    if not stream.gaps:
        return
    if stream.gaps.net_unknown:
        yield "The platform states no fee or net, so only gross revenue is known."
    if stream.gaps.refunds_missing:
        yield (
            "Refunds are missing, so revenue may be too high. They come only by webhook, and none has arrived. "
            f"Point one at /webhooks/{stream.account}, set its secret, and start `kiwisync run`."
        )
    if first := stream.gaps.refunds_missing_before:
        yield f"Refunds from before the first webhook, on {first:%Y-%m-%d %H:%M} UTC, may be missing."


def _print_problems(problems: list["OpenProblem"], quiet: bool) -> None:
    for problem in problems:
        number = "" if problem.id is None else f" (problem {problem.id})"
        output.print_line(f"{problem.account} {problem.stream} {problem.kind}{number}: {problem.message}")
    if not quiet and any(problem.id is not None for problem in problems):
        output.print_line("To close a problem that you have dealt with, run `kiwisync dismiss` with its number.")


def _metrics(streams: list["StreamStatus"]) -> list[str]:
    gauges: dict[str, list[str]] = {}

    def add(name: str, help_: str, labels: str, value: float) -> None:
        header = [f"# HELP kiwisync_{name} {help_}", f"# TYPE kiwisync_{name} gauge"]
        gauges.setdefault(name, header).append(f"kiwisync_{name}{{{labels}}} {int(value)}")

    for stream in streams:
        labels = f'account="{stream.account}",stream="{stream.stream}"'
        success = stream.last_success.timestamp() if stream.last_success else 0
        add("last_success_timestamp_seconds", "When the stream last succeeded; 0 if never.", labels, success)
        add("last_run_failed", "1 if the last run failed or was killed.", labels, stream.failing)
        add("stale", "1 if the stream is older than --max-age.", labels, stream.stale)
        add("backfill_unfinished", "1 while history or a backfill is left to read.", labels, bool(stream.backfill))
        add("open_problems", "The number of problems that status --problems lists.", labels, stream.open_problems)
        if stream.stream == "webhooks":
            add("receiver_up", "1 while a receiver has a heartbeat.", labels, stream.last_outcome == "running")
            add(
                "deliveries_refused",
                "Requests refused since the receiver started.",
                labels,
                stream.refused,
            )
            add("deliveries_lost", "Paid sales that should have had a delivery.", labels, stream.lost)
        for table, number in stream.rows.items():
            add("rows", "The number of rows that are not deleted.", f'{labels},table="{table}"', number)
    return [line for lines in gauges.values() for line in lines]
