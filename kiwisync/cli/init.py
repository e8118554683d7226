"""`kiwisync init` asks for a platform's key and a database, tests them, and saves them."""

import sys
from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command
from kiwisync.errors import UsageError


@command("init")
def main(
    shell: Shell,
    platform: Annotated[
        str | None, typer.Option(metavar="NAME", help="kiwify, chargefy, recurrente or selectwin.")
    ] = None,
) -> None:
    """Ask for a platform's key, test it, and save it. Run it again to add an account."""
    from kiwisync.cli import interview, questions
    from kiwisync.platforms import PLATFORMS
    from kiwisync.settings.names import required_variables

    chosen = None if platform is None else interview.platform_named(platform)
    if not sys.stdin.isatty() or shell.json:
        raise UsageError(questions.NO_TERMINAL.format(keys=required_variables([chosen.name] if chosen else PLATFORMS)))
    try:
        interview.run(shell, chosen)
    except typer.Abort:
        raise KeyboardInterrupt from None
