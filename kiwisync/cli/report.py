"""`kiwisync report`"""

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
) -> None:
    """Write one HTML page of charts, which needs no network."""
    from kiwisync.web.report import write_report

    write_report(shell.settings("nothing"), file, account, Clock().now())
    shell.tell(f"Wrote {file}", output=str(file))
