"""`kiwisync serve` receives webhooks and does not sync."""

from kiwisync.cli.shell import Accounts, Host, Port, Shell, command, until_a_signal


@command("serve")
def main(shell: Shell, host: Host = "127.0.0.1", port: Port = 8000, account: Accounts = None) -> None:
    """Only receive webhooks, beside a scheduled sync."""
    with until_a_signal():
        from kiwisync.service import server

        server.serve(shell.settings("tokens and ids"), account, host, port)
