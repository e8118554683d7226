"""`kiwisync run`"""

import gc

from kiwisync.cli.shell import Accounts, Host, Port, Shell, command, until_a_signal


@command("run")
def main(shell: Shell, host: Host = "127.0.0.1", port: Port = 8000, account: Accounts = None) -> None:
    """Keep syncing, receive webhooks and serve the report."""
    gc.set_threshold(700, 10, 10)  # Python's own: a process that lasts must not let its garbage pile up
    with until_a_signal():
        from kiwisync.service import server

        server.run(shell.settings(), account, host, port)
