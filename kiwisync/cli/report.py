"""`kiwisync report` writes the report to an HTML file."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from kiwisync.cli.shell import Accounts, Shell, command
from kiwisync.clock import Clock


@command("report")
def main(
    shell: Shell,
    file: Annotated[Path, typer.Option("--output", metavar="FILE", help="Where to write.")] = Path(
        "kiwisync-report.html"
    ),
    account: Accounts = None,
    since: Annotated[str | None, typer.Option(metavar="DATE", help="The first day. Default: a 90-day period.")] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="The last day. Default: today.")] = None,
    language: Annotated[str | None, typer.Option(metavar="NAME", help="en or pt-BR.")] = None,
    product: Annotated[str | None, typer.Option(metavar="NAME", help="Only this product, by its name or id.")] = None,
) -> None:
    """Write one HTML page of charts, which needs no network."""
    from kiwisync.report import write_report

    settings = shell.settings("nothing")
    settings = replace(settings, language=language or settings.language)
    write_report(settings, file, account, Clock().now(), since, until, product)
    shell.tell(f"Wrote {file}", output=str(file))
