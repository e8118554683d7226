"""`kiwisync init` asks for a language, a platform's key and a database, tests them, and saves them."""

import logging
from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command


@command("init")
def main(
    shell: Shell,
    platform: Annotated[
        str | None, typer.Option(metavar="NAME", help="kiwify, chargefy, recurrente or selectwin.")
    ] = None,
    language: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of the questions and the report: en or pt-BR.")
    ] = None,
) -> int:
    """Ask for a platform's key, test it, and save it. Run it again to add an account."""
    from kiwisync.cli import interview

    if not shell.verbose:  # A request that fails is explained once, after its last attempt.
        logging.getLogger("kiwisync.http").setLevel(logging.ERROR)
    try:
        return interview.run(shell, platform, language)
    except typer.Abort:
        raise KeyboardInterrupt from None
