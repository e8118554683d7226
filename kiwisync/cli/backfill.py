"""`kiwisync backfill` reads products or sales again from the platform."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from kiwisync.cli.shell import PLAIN, Accounts, DryRun, MaxTime, Shell, app, command
from kiwisync.cli.summaries import run_and_show

backfill = typer.Typer(help="Read products or sales again.", **PLAIN)
app.add_typer(backfill, name="backfill")


@command("products", backfill)
def products(
    shell: Shell,
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="Product ids.")] = None,
    ids_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="One id a line, or a CSV with an id column.")
    ] = None,
    account: Accounts = None,
    dry_run: DryRun = False,
) -> int:
    """Re-read these products, or all."""
    from kiwisync.commands.backfill import backfill_products

    work = partial(backfill_products, ids=ids or None, ids_file=ids_file, accounts=account, dry_run=dry_run)
    return run_and_show(shell, work, dry_run)


@command("sales", backfill)
def sales(
    shell: Shell,
    since: Annotated[str | None, typer.Option(metavar="DATE", help="2026-03-01, 01/03/2026 or an instant.")] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="The last day, included. Default: now.")] = None,
    account: Accounts = None,
    dry_run: DryRun = False,
    max_time: MaxTime = None,
) -> int:
    """Re-read the sales created in a period. Run it again to resume."""
    from kiwisync.commands.backfill import backfill_sales

    work = partial(backfill_sales, since=since, until=until, accounts=account, dry_run=dry_run, max_time=max_time)
    return run_and_show(shell, work, dry_run)
