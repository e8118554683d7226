"""`kiwisync replay` maps the stored payloads again, without any request."""

from functools import partial

from kiwisync.cli.shell import Accounts, Shell, command
from kiwisync.cli.summaries import run_and_show


@command("replay")
def main(shell: Shell, account: Accounts = None) -> int:
    """Map stored payloads and set-aside records again."""
    from kiwisync.commands.replay import replay

    return run_and_show(shell, partial(replay, accounts=account), needs="ids")
