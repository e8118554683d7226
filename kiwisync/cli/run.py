"""`kiwisync run`"""

from kiwisync.cli.shell import Accounts, Host, Port, Shell, command, until_a_signal


@command("run")
def main(shell: Shell, host: Host = "127.0.0.1", port: Port = 8000, account: Accounts = None) -> None:
    """Keep syncing, receive webhooks and serve the report."""
    with until_a_signal():
        from kiwisync.web import server

        server.run(shell.settings(), account, host, port)
