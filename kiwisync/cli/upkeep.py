"""The commands that look after the database."""

from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command
from kiwisync.clock import Clock


@command("forget")
def forget(shell: Shell, email: Annotated[str, typer.Argument(metavar="EMAIL", help="The buyer's e-mail.")]) -> None:
    """Erase a buyer's personal data for good. The figures stay."""
    from kiwisync.pipeline.forget import forget_buyer
    from kiwisync.store.database import Database
    from kiwisync.store.migrate import current_version, migrate, require_current

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema) as database:
        # A mistyped path or schema must not pass for a database in which the buyer was never stored.
        (migrate if current_version(database) else require_current)(database)
        records = forget_buyer(database, email, Clock().now())
    found = f"Erased the buyer from {records} records" if records else "No record has that e-mail; check the spelling"
    shell.tell(f"{database.label}: {found}. Their personal data will not be stored from now on.", records=records)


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
            migrate(database, quiet=True)
            shell.tell(f"{database.label} is at schema version {HEAD}.", version=HEAD)
