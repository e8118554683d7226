"""`kiwisync sync` brings every account up to date once."""

from functools import partial
from typing import Annotated

import typer

from kiwisync.cli.shell import Accounts, DryRun, MaxTime, Only, Shell, command
from kiwisync.cli.summaries import run_and_show


@command("sync")
def main(
    shell: Shell,
    account: Accounts = None,
    only: Only = None,
    dry_run: DryRun = False,
    max_age: Annotated[
        str | None,
        typer.Option(metavar="6h", help="Skip products checked this recently whose list row is unchanged."),
    ] = None,
    max_time: MaxTime = None,
    allow_mass_delete: Annotated[
        bool, typer.Option("--allow-mass-delete", help="Accept that most or all of a list is gone.")
    ] = False,
) -> int:
    """Bring every account up to date. This is the job to schedule."""
    from kiwisync.commands.sync import sync

    work = partial(
        sync,
        accounts=account,
        only=only,
        dry_run=dry_run,
        max_age=max_age,
        max_time=max_time,
        allow_mass_delete=allow_mass_delete,
    )
    return run_and_show(shell, work, dry_run)
