"""The commands that look after the database."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from kiwisync.cli import output
from kiwisync.cli.shell import Shell, command
from kiwisync.clock import Clock
from kiwisync.summary import NOUNS, counted

if TYPE_CHECKING:
    from kiwisync.commands.forget import Traces
    from kiwisync.store.database import Database

_NO_RECORD = "No record has that e-mail; check the spelling"


@command("dismiss")
def dismiss(
    shell: Shell,
    ids: Annotated[
        list[int], typer.Argument(metavar="PROBLEM_ID...", min=1, max=2**63 - 1, help="From `status --problems`.")
    ],
) -> None:
    """Close problems that you have dealt with."""
    from kiwisync.commands.repairs import dismiss_problems
    from kiwisync.store.database import Database

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema) as database:
        _upgrade_existing(database)
        closed = dismiss_problems(database, ids, Clock().now())
    earlier = f"; {number:,} had been closed before" if (number := len(set(ids)) - len(closed)) else ""
    text = f"Dismissed {counted(len(closed), 'problem')}{earlier}. A run that meets a fault again reports it again."
    shell.tell(text, exit_code=0, dismissed=closed)


@command("remove-sale")
def remove_sale(
    shell: Shell,
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Sale ids.")],
    account: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the one that has the sale.")] = None,
) -> int:
    """Mark sales that are gone from the platform as deleted."""
    from kiwisync.cli.summaries import run_and_show
    from kiwisync.commands.repairs import remove_sales

    settings = shell.settings("nothing")
    return run_and_show(shell, lambda runtime: remove_sales(settings, runtime, ids, account))


@command("forget")
def forget(
    shell: Shell,
    email: Annotated[str, typer.Argument(metavar="EMAIL", help="The buyer's e-mail.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would be erased, and write nothing.")] = False,
) -> None:
    """Erase a buyer's personal data for good. The figures stay."""
    from kiwisync.commands.forget import find_buyer, forget_buyer
    from kiwisync.store.database import Database
    from kiwisync.store.migrate import require_current

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema, read_only=dry_run) as database:
        if dry_run:
            require_current(database)
            _show_traces(shell, database.label, find_buyer(database, email))
            return
        _upgrade_existing(database)
        records = forget_buyer(database, email, Clock().now())
    found = f"Erased the buyer from {counted(records, 'record')}" if records else _NO_RECORD
    shell.tell(f"{database.label}: {found}. Their personal data will not be stored from now on.", records=records)


def _show_traces(shell: Shell, label: str, traces: "Traces") -> None:
    if shell.json:
        places = [dict(zip(("account", "table", "id"), place, strict=True)) for place in traces.places]
        output.print_json({"dry_run": True, "records": len(places), "places": places, "payloads": traces.payloads})
        return
    kinds = [counted(number, NOUNS[table]) for table, number in Counter(place[1] for place in traces.places).items()]
    kinds += [f"{counted(number, 'payload')} in {table}" for table, number in traces.payloads.items() if number]
    output.print_line(f"{label}: " + (f"Would erase the buyer from {', '.join(kinds)}." if kinds else f"{_NO_RECORD}."))
    for account, table, record_id in traces.places:
        output.print_line(f"  {account} {table} {record_id}", indent=4)
    output.print_line("Dry run: nothing was written.")


def _upgrade_existing(database: "Database") -> None:
    """A mistyped path or schema must not pass for a database in which there is nothing to find."""
    from kiwisync.store.migrate import current_version, migrate, require_current

    (migrate if current_version(database) else require_current)(database)


@command("migrate")
def upgrade(
    shell: Shell,
    copy_from: Annotated[
        str | None, typer.Option(metavar="URL", help="Also copy everything from this SQLite database.")
    ] = None,
) -> None:
    """Create or upgrade the tables."""
    from kiwisync.store.database import Database
    from kiwisync.store.migrate import HEAD, migrate
    from kiwisync.store.transfer import copy_database

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema) as database:
        if copy_from:
            copied = copy_database(copy_from, database)
            shell.tell(f"Copied {sum(copied.values()):,} rows into {database.label}.", version=HEAD, copied=copied)
        else:
            migrate(database)
            shell.tell(f"{database.label} is at schema version {HEAD}.", version=HEAD)
