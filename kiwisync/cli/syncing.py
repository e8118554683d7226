"""The commands that bring data in."""

import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kiwisync.cli.shell import PLAIN, Accounts, DryRun, Only, Shell, app, command

if TYPE_CHECKING:
    from kiwisync.pipeline.job import Runtime
    from kiwisync.settings.loading import Needs
    from kiwisync.settings.model import Settings
    from kiwisync.summary import Summary

backfill = typer.Typer(help="Read products or sales again.", **PLAIN)
app.add_typer(backfill, name="backfill")

MaxTime = Annotated[str | None, typer.Option(metavar="10m", help="Stop cleanly after this long.")]


def _run(
    shell: Shell, work: "Callable[[Settings, Runtime], Summary]", dry_run: bool = False, needs: "Needs" = "everything"
) -> int:
    from kiwisync.cli.summaries import run_and_show

    return run_and_show(shell, partial(work, shell.settings(needs)), dry_run)


@command("demo")
def demo(shell: Shell) -> int:
    """Try everything on a built-in simulator. No credentials."""
    from kiwisync.cli.demo import run_demo

    return run_demo(shell)


@command("sync")
def sync(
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
        bool, typer.Option("--allow-mass-delete", help="Accept that most or all products are gone.")
    ] = False,
) -> int:
    """Bring every account up to date. This is the job to schedule."""
    from kiwisync.commands import sync as sync_command

    work = partial(
        sync_command.sync,
        accounts=account,
        only=only and only.value,
        dry_run=dry_run,
        max_age=max_age,
        max_time=max_time,
        allow_mass_delete=allow_mass_delete,
    )
    return _run(shell, work, dry_run)


@command("products", backfill)
def backfill_products(
    shell: Shell,
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="Product ids.")] = None,
    ids_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="One id a line, or a CSV with an id column.")
    ] = None,
    account: Accounts = None,
    dry_run: DryRun = False,
) -> int:
    """Re-read these products, or all."""
    from kiwisync.commands import backfill as backfill_command

    work = partial(
        backfill_command.backfill_products, ids=ids or None, ids_file=ids_file, accounts=account, dry_run=dry_run
    )
    return _run(shell, work, dry_run)


@command("sales", backfill)
def backfill_sales(
    shell: Shell,
    since: Annotated[str | None, typer.Option(metavar="DATE", help="2026-03-01, 01/03/2026 or an instant.")] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="The last day, included. Default: now.")] = None,
    account: Accounts = None,
    dry_run: DryRun = False,
    max_time: MaxTime = None,
) -> int:
    """Re-read the sales created in a period. Run it again to resume."""
    from kiwisync.commands import backfill as backfill_command

    work = partial(
        backfill_command.backfill_sales, since=since, until=until, accounts=account, dry_run=dry_run, max_time=max_time
    )
    return _run(shell, work, dry_run)


@command("import")
def import_files(
    shell: Shell,
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="JSON or JSON Lines; - is standard input.")],
    platform: Annotated[str | None, typer.Option(metavar="NAME", help="Default: told from the payloads.")] = None,
    account: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the platform's one account.")] = None,
) -> int:
    """Load saved products, sales or webhooks. No credentials."""
    from kiwisync.commands import imports as imports_command

    work = partial(imports_command.import_files, paths=files, platform=platform and platform.lower(), account=account)
    return _run(shell, work, needs="ids")


@command("replay")
def replay(shell: Shell, account: Accounts = None) -> int:
    """Map stored payloads and set-aside records again."""
    from kiwisync.commands import replay as replay_command

    return _run(shell, partial(replay_command.replay, accounts=account), needs="ids")


@command("serve")
def serve(
    shell: Shell,
    host: Annotated[str, typer.Option(help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="Port to listen on.")] = 8000,
    account: Accounts = None,
) -> None:
    """Receive Kiwify's webhooks."""
    # uvicorn raises the signal again once it has drained. As an interrupt, it lets the receiver close too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from kiwisync.web import routes

        routes.serve(shell.settings("tokens and ids"), account, host, port)
    except KeyboardInterrupt:
        return
