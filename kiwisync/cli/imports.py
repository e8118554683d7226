"""`kiwisync import` loads exported files and saved payloads."""

from functools import partial
from typing import Annotated

import typer

from kiwisync.cli.shell import Shell, command
from kiwisync.cli.summaries import run_and_show


@command("import")
def main(
    shell: Shell,
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="CSV, XLSX or JSON; - is standard input.")],
    platform: Annotated[str | None, typer.Option(metavar="NAME", help="Default: detected from the files.")] = None,
    account: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the platform's only account.")] = None,
) -> int:
    """Load exports or saved payloads. It needs no credentials."""
    from kiwisync.commands.imports import import_files

    work = partial(import_files, paths=files, platform=platform and platform.lower(), account=account)
    return run_and_show(shell, work, needs="ids")
