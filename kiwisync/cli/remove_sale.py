"""`kiwisync remove-sale` marks sales as deleted."""

from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command
from kiwisync.cli.summaries import run_and_show


@command("remove-sale")
def main(
    shell: Shell,
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Sale ids.")],
    account: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the one that has the sale.")] = None,
) -> int:
    """Mark sales that are gone from the platform as deleted."""
    from kiwisync.commands.repairs import remove_sales

    return run_and_show(shell, lambda settings, runtime: remove_sales(settings, runtime, ids, account), needs="nothing")
