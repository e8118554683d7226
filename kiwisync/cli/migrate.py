"""`kiwisync migrate` creates or upgrades the database, and can copy one from SQLite to PostgreSQL."""

from dataclasses import asdict
from functools import partial
from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command
from kiwisync.cli.summaries import execute, log_messages, print_summary


@command("migrate")
def main(
    shell: Shell,
    copy_from: Annotated[
        str | None, typer.Option(metavar="URL", help="Also copy everything from this SQLite database.")
    ] = None,
) -> int:
    """Create or upgrade the tables, the views and their rows."""
    from kiwisync.commands.remap import remap_accounts
    from kiwisync.store.database import Database
    from kiwisync.store.migrate import HEAD, migrate
    from kiwisync.store.transfer import copy_database

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema) as database:
        if copy_from:
            copied = copy_database(copy_from, database)
            text, facts = f"Copied {sum(copied.values()):,} rows into {database.label}.", {"copied": copied}
        else:
            migrate(database, by_hand=True)
            text, facts = f"{database.label} is at schema version {HEAD}.", {}
    summary, code = execute(shell, partial(remap_accounts, settings))
    if summary.runs and not (shell.json or shell.quiet):
        print_summary(summary)
    log_messages(summary)
    shell.tell(text, version=HEAD, **facts, runs=[asdict(run) for run in summary.runs])
    return code
