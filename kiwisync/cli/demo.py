"""The whole product on the simulator, in a database of its own."""

import json
import tempfile
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from kiwisync.cli import output, summaries
from kiwisync.cli.shell import INTERRUPTED, Shell
from kiwisync.clock import Clock
from kiwisync.commands import imports as imports_command
from kiwisync.commands import sync as sync_command
from kiwisync.errors import UsageError
from kiwisync.pipeline.job import Runtime
from kiwisync.settings.model import Account, Settings
from kiwisync.simulator import Simulator
from kiwisync.simulator.story import Story
from kiwisync.store import accounts
from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version, drop_everything
from kiwisync.summary import Summary
from kiwisync.web.report import write_report
from kiwisync.web.report.figures import recent_changes

_URL, _SCHEMA, _REPORT = "sqlite:///kiwisync-demo.db", "kiwisync_demo", Path("kiwisync-demo.html")
_PREFIX = "demo-"


def run_demo(shell: Shell) -> int:
    """It reads no setting, so that invented sales can never land among real ones."""
    settings = Settings(_URL if shell.database_url is None else shell.database_url, _SCHEMA)
    _start_afresh(settings)
    talk = not (shell.json or shell.quiet)
    steps: dict[str, Summary] = {}
    codes = []

    def step(title: str, work: Callable[[Runtime], Summary]) -> None:
        if talk:
            output.print_line()
            output.print_line(f"{len(steps) + 1}. {title}", indent=3)
        steps[title], code = summaries.execute(shell, work)
        if code == INTERRUPTED:
            raise KeyboardInterrupt
        codes.append(code)
        if talk:
            summaries.print_summary(steps[title])
        summaries.log_messages(steps[title])

    with Simulator() as simulator, tempfile.TemporaryDirectory() as folder:
        story = Story(simulator)
        demo_accounts = (Account(_PREFIX + item.platform, item.platform, item.options) for item in story.upstreams)
        settings = replace(settings, accounts=tuple(demo_accounts))
        saved = Path(folder, "webhooks.jsonl")
        saved.write_text("\n".join(map(json.dumps, story.deliveries)))
        step("Sync four simulated accounts over HTTP", lambda runtime: sync_command.sync(settings, runtime))
        step(
            "Load a year of subscription webhooks",
            lambda runtime: imports_command.import_files(settings, runtime, [saved]),
        )
        step(f"Upstream, {story.move_on()}. Sync again", lambda runtime: sync_command.sync(settings, runtime))
        if talk:
            _show_detected(settings)
        step("Nothing is new, so nothing is written", lambda runtime: sync_command.sync(settings, runtime))
    write_report(settings, _REPORT, None, Clock().now())
    if shell.json:
        done = [{"step": title, "runs": [asdict(run) for run in summary.runs]} for title, summary in steps.items()]
        output.print_json({"exit_code": max(codes), "report": str(_REPORT), "steps": done})
    elif talk:
        query = "SELECT platform, product_name, amount, currency FROM bi_catalog"
        sqlite = settings.database_url.startswith("sqlite")
        how = "" if sqlite else f", with the same --database-url and KIWISYNC_SCHEMA={_SCHEMA}"
        where = f" --database-url {settings.database_url}" if sqlite else ""  # PostgreSQL's holds a password
        output.print_line()
        output.print_line(f"Open {_REPORT} in a browser, then try{how}:", indent=0)
        output.print_command(f'kiwisync sql{where} "{query}"')
    return max(codes)


def _start_afresh(settings: Settings) -> None:
    with Database(settings.database_url, settings.schema) as database:
        if current_version(database) is None:
            return
        with database.write() as connection:
            if any(name != _PREFIX + row.platform for name, row in accounts.known(connection).items()):
                raise UsageError(f"{database.label} holds real accounts. Give the demo another --database-url.")
            drop_everything(connection)


def _show_detected(settings: Settings) -> None:
    with (
        Database(settings.database_url, settings.schema, read_only=True) as database,
        database.read() as connection,
    ):
        names = [account.name for account in settings.accounts]
        changes = recent_changes(connection, names, with_sales=True)
    output.print_line()
    output.print_line("   Detected, and kept in sync_changes:")
    for change in reversed(changes):
        output.print_line(f"   - {change.subject}: {change.what}", indent=5)
