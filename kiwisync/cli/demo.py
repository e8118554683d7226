"""`kiwisync demo` runs a tour of the product against the built-in simulator."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar
from zoneinfo import ZoneInfo

import typer

from kiwisync.cli import output
from kiwisync.cli.shell import INTERRUPTED, Port, Shell, command, until_a_signal
from kiwisync.cli.summaries import execute, log_messages, print_summary
from kiwisync.clock import Clock

if TYPE_CHECKING:
    import sqlalchemy as sa

    from kiwisync.settings.model import Settings

_REPORT = Path("kiwisync-demo.html")
_Found = TypeVar("_Found")


@command("demo")
def main(
    shell: Shell,
    live: Annotated[bool, typer.Option("--live", help="Keep running, with sales coming in.")] = False,
    port: Port = 8000,
    language: Annotated[str, typer.Option(metavar="NAME", help="The report's language: en or pt-BR.")] = "en",
) -> int:
    """Try everything on a simulator, without credentials."""
    from kiwisync.report.wording import Wording

    language = Wording(language, UTC).tag
    if live:
        with until_a_signal():
            _run_live(shell, port, language)
        return 0
    from kiwisync.commands.demo import open_demo
    from kiwisync.report import write_report

    talk = not (shell.json or shell.quiet)
    done, worst = [], 0
    with open_demo(shell.database_url) as (settings, steps):
        for number, step in enumerate(steps, 1):
            if talk:
                output.print_line()
                output.print_line(f"{number}. {step.title}", indent=3)
            summary, code = execute(shell, step.work)
            if code == INTERRUPTED:
                raise KeyboardInterrupt
            worst = max(worst, code)
            done.append({"step": step.title, "runs": [asdict(run) for run in summary.runs]})
            if talk:
                print_summary(summary)
            log_messages(summary)
            if talk and step.finds_subscribers:
                _show_mrr(settings)
            if talk and step.finds_changes:
                _show_detected(settings)
    write_report(replace(settings, language=language), _REPORT, None, Clock().now())
    if shell.json:
        output.print_json({"exit_code": worst, "report": str(_REPORT), "steps": done})
    elif talk:
        _show_what_to_try(settings)
    return worst


def _run_live(shell: Shell, port: int, language: str) -> None:
    from kiwisync.commands.demo import open_live_demo
    from kiwisync.service import server

    with open_live_demo(shell.database_url) as (settings, start_selling):

        def on_start(address: str) -> None:
            start_selling(address)
            how = f"with any user name and the password {settings.report_password}"
            text = f"Open {address}/report {how}. A sale comes in every few seconds. Ctrl-C ends it."
            shell.tell(text, report=f"{address}/report", password=settings.report_password)

        server.run(replace(settings, language=language), None, "127.0.0.1", port, on_start)


def _read(settings: "Settings", ask: "Callable[[sa.Connection, list[str]], _Found]") -> _Found:
    from kiwisync.store.database import Database

    with Database(settings.database_url, settings.schema, read_only=True) as database, database.read() as connection:
        return ask(connection, [account.name for account in settings.accounts])


def _show_mrr(settings: "Settings") -> None:
    from kiwisync.report.queries import Selection
    from kiwisync.report.recurring import mrr_by_currency

    output.print_line()
    output.print_line("   Kiwify's MRR by month, estimated before any webhook has come:")
    today = Clock().now().astimezone(ZoneInfo(settings.timezone)).date()
    found = _read(settings, lambda connection, names: mrr_by_currency(connection, Selection((names[0],)), today))[0]
    for row in found.months[-6:]:
        amount = f"{found.currency} {row['mrr']:,.2f}"
        output.print_line(f"   - {row['month']:%Y-%m}: {amount} from {row['subscribers']} subscribers", indent=5)


def _show_detected(settings: "Settings") -> None:
    output.print_line()
    output.print_line("   The year's catalogue changes, from bi_catalog_changes:")
    for row in _select(settings, "SELECT * FROM bi_catalog_changes ORDER BY changed_at, product_name, kind"):
        is_plain = row["kind"] == "product" or (row["kind"] == row["field"] and not row["item_name"])
        item = "" if is_plain else f", {row['kind']} {row['item_name'] or ''}".rstrip()
        what = f"{row['field']} from {row['old_value']} to {row['new_value']}" if row["field"] else row["action"]
        output.print_line(f"   - {row['change_date']} {row['product_name']}{item}: {what}", indent=5)
    output.print_line()
    output.print_line("   What loses sales now, from bi_catalog_problems:")
    for row in _select(settings, "SELECT * FROM bi_catalog_problems ORDER BY problem"):
        output.print_line(f"   - {row['product_name']}: {row['problem']}", indent=5)
    output.print_line()
    output.print_line("   Changed sales, from sync_changes:")
    for row in _select(settings, "SELECT * FROM sync_changes WHERE table_name = 'sales' AND field = 'status'"):
        what = f"status from {row['old_value']} to {row['new_value']}"
        output.print_line(f"   - Sale {row['record_id'][:8]}: {what}", indent=5)


def _select(settings: "Settings", sql: str) -> "Sequence[sa.RowMapping]":
    return _read(settings, lambda connection, _: connection.exec_driver_sql(sql).mappings().all())


def _show_what_to_try(settings: "Settings") -> None:
    query = "SELECT platform, product_name, amount, currency FROM bi_catalog"
    sqlite = settings.database_url.startswith("sqlite")
    how = "" if sqlite else f", with the same --database-url and KIWISYNC_SCHEMA={settings.schema}"
    # A PostgreSQL URL is not printed, because it may hold a password.
    where = f" --database-url {settings.database_url}" if sqlite else ""
    output.print_line()
    output.print_line(f"Open {_REPORT} in a browser, then try{how}:", indent=0)
    output.print_command(f'kiwisync sql{where} "{query}"')
