"""`kiwisync run` keeps syncing, receives webhooks and serves the report, in one process."""

import gc

from kiwisync.cli.shell import Accounts, Host, Port, Shell, command, until_a_signal


@command("run")
def main(shell: Shell, host: Host = "127.0.0.1", port: Port = 8000, account: Accounts = None) -> None:
    """Keep syncing, receive webhooks and serve the report."""
    # Python's default thresholds are restored, because a long-lived process must not let garbage pile up.
    gc.set_threshold(700, 10, 10)
    with until_a_signal():
        from kiwisync.service import server

        server.run(shell.settings(), account, host, port)
