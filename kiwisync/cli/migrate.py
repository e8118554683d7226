"""`kiwisync migrate`"""

from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command


@command("migrate")
def main(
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
            migrate(database, by_hand=True)
            shell.tell(f"{database.label} is at schema version {HEAD}.", version=HEAD)
