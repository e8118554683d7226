"""`kiwisync serve`"""

import signal
from typing import Annotated

import typer

from kiwisync.cli.shell import Accounts, Shell, command


@command("serve")
def main(
    shell: Shell,
    host: Annotated[str, typer.Option(help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="Port to listen on.")] = 8000,
    account: Accounts = None,
) -> None:
    """Receive Kiwify's webhooks."""
    # uvicorn raises the signal again once it has drained. As an interrupt, it lets the receiver close too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from kiwisync.web import webhooks

        webhooks.serve(shell.settings("tokens and ids"), account, host, port)
    except KeyboardInterrupt:
        return
