"""`kiwisync run` keeps syncing, receives webhooks and serves the report, in one process."""

import gc
from collections.abc import Sequence
from typing import TYPE_CHECKING

from kiwisync.cli.shell import Accounts, Host, LogFormat, Port, Shell, command, until_a_signal

if TYPE_CHECKING:
    from kiwisync.settings.model import Settings


@command("run")
def main(shell: Shell, host: Host = "127.0.0.1", port: Port = 8000, account: Accounts = None) -> None:
    """Keep syncing, receive webhooks and serve the report."""
    # Python's default thresholds are restored, because a long-lived process must not let garbage pile up.
    gc.set_threshold(700, 10, 10)
    with until_a_signal():
        from kiwisync.service import server

        settings = shell.settings()
        server.run(settings, account, host, port, lambda address: _say_where(shell, settings, account, address))


def _say_where(shell: Shell, settings: "Settings", names: Sequence[str] | None, address: str) -> None:
    """Say where the report and the webhooks are to a user who may not read the log, which is in English."""
    from kiwisync.cli import questions
    from kiwisync.cli.dialogue import Dialogue
    from kiwisync.languages import locale_of
    from kiwisync.service.webhooks import open_endpoints

    locale = locale_of(settings.language) or "en"
    if locale == "en" or shell.quiet or shell.json or shell.log_format is LogFormat.json:
        return
    dialogue = Dialogue(locale)
    dialogue.paragraph(
        questions.REPORT_IS_OPEN if settings.report_password else questions.REPORT_IS_CLOSED, address=address
    )
    for path in open_endpoints(settings, names):
        dialogue.line(questions.WEBHOOK_ADDRESS, url=address + path)
    dialogue.line(questions.HOW_TO_STOP)
