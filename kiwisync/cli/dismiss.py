"""`kiwisync dismiss` closes problems that the user has dealt with."""

from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command
from kiwisync.clock import Clock
from kiwisync.summary import counted


@command("dismiss")
def main(
    shell: Shell,
    ids: Annotated[
        list[int], typer.Argument(metavar="PROBLEM_ID...", min=1, max=2**63 - 1, help="From `status --problems`.")
    ],
) -> None:
    """Close problems that you have dealt with."""
    from kiwisync.commands.migrate import upgrade_existing
    from kiwisync.commands.repairs import dismiss_problems
    from kiwisync.store.database import Database

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema) as database:
        upgrade_existing(database)
        closed = dismiss_problems(database, ids, Clock().now())
    earlier = f"; {number:,} had been closed before" if (number := len(set(ids)) - len(closed)) else ""
    text = f"Dismissed {counted(len(closed), 'problem')}{earlier}. A problem that happens again is reported again."
    shell.tell(text, exit_code=0, dismissed=closed)
