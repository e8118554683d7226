"""This package renders the report: one self-contained HTML page, with no script, network request or personal data."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta, tzinfo
from functools import cache
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import jinja2
import sqlalchemy as sa

from kiwisync.commands.status import StreamStatus, read_status
from kiwisync.durations import moment
from kiwisync.errors import UsageError
from kiwisync.files.output import draft_of
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.base import Platform
from kiwisync.report import changes, coverage, periods, product_choice, products, recurring, sales, to_come, top
from kiwisync.report.charts import lay_out
from kiwisync.report.controls import Form
from kiwisync.report.queries import DateRange, Selection, rows
from kiwisync.report.wording import Wording
from kiwisync.settings.model import Settings
from kiwisync.store.database import Database
from kiwisync.store.state.accounts import business_zone, known


def write_report(
    settings: Settings,
    file: Path,
    names: Sequence[str] | None,
    now: datetime,
    since: str | None = None,
    until: str | None = None,
    product: str | None = None,
) -> None:
    with (
        Database(settings.database_url, settings.schema, read_only=True) as database,
        draft_of(file, database.path) as draft,
    ):
        draft.write_text(render(database, settings, names, now, since, until, product=product), encoding="utf-8")


def render(
    database: Database,
    settings: Settings,
    names: Sequence[str] | None,
    now: datetime,
    since: str | None,
    until: str | None,
    form: Form | None = None,
    product: str | None = None,
) -> str:
    """Return the page's HTML.

    `names` limits the accounts, and `product` is a product's id or name. The live report gives a `form`, whose days
    and product are used instead.
    """
    status = read_status(database, settings, names, timedelta(days=1), now, for_report=True)
    with database.read() as connection:
        zone = ZoneInfo(business_zone(connection, settings.timezone))
        platforms = {name: row.platform for name, row in known(connection).items()}
    platforms = {account.name: account.platform for account in settings.accounts} | platforms
    words, today = Wording(settings.language, zone), now.astimezone(zone).date()
    first, last = form.days(words, zone, today) if form else _days(since, until, zone, today)
    shown = [stream.account for stream in status.streams]
    accounts = list(dict.fromkeys([*(it.name for it in settings.accounts if it.name in shown), *shown]))
    platform_of = {account: PLATFORMS[platforms[account]] for account in accounts}
    with database.read(snapshot=True) as connection:
        chosen = None if product is None else product_choice.find(connection, accounts, product)
        chosen = form.find_product(connection, accounts, words) if form else chosen
        selection = Selection(chosen.accounts, chosen.id) if chosen else Selection(tuple(accounts))
        streams = [stream for stream in status.streams if stream.account in selection.accounts]
        period = sales.period_of(connection, selection, today, first, last)
        is_rolling = first is None or bool(form and form.preset in periods.ROLLING)
        compared = periods.compare(period, now.astimezone(zone), is_rolling, bool(form and form.preset == "year"))
        histories = coverage.histories(connection, settings, streams, zone)
        figures = _of_sales(connection, selection, platform_of, period) | {
            "top": top.read(connection, selection, platform_of, histories, compared, now.astimezone(zone)),
            "product_choices": product_choice.choices(connection, accounts) if form else [],
            "product": chosen,
            "platforms": platform_of,
            "gaps": {stream.account: stream.gaps for stream in streams if stream.gaps},
            "recurring": recurring.mrr_by_currency(connection, selection, last or today),
            "to_come": to_come.by_account(connection, selection, today),
            "catalogues": [_of_catalogue(connection, selection.of(account), words) for account in selection.accounts],
            "sellers": [stream.account for stream in streams if stream.stream == "sales"],
            "with_sales": _with_sales(connection, streams),
        }
    template = _environment(settings.language, zone).get_template("page.html")
    return template.render(figures, status=status, now=now, zone=zone, form=form, first=first, last=last)


def _days(since: str | None, until: str | None, zone: tzinfo, today: date) -> tuple[date | None, date | None]:
    first, last = _day(since, zone, "--since"), _day(until, zone, "--until")
    last = last and min(last, today)
    if first and first > (last or today):
        raise UsageError(f"--since is {first}, after the report's last day, {last or today}. Give an earlier day.")
    return first, last


def _day(text: str | None, zone: tzinfo, name: str) -> date | None:
    return None if text is None else moment(text, zone, name).astimezone(zone).date()


def _of_sales(
    connection: sa.Connection, selection: Selection, platforms: Mapping[str, Platform], period: DateRange
) -> dict[str, Any]:
    sections = sales.sections(connection, selection, platforms, period)
    # A platform judges the chargeback rate of a whole account, so one product has none.
    judged = selection.accounts if selection.product_id is None else ()
    return {
        "periods": dict.fromkeys(selection.accounts, period),
        "sales": sections,
        "chargeback_counts": {account: sales.chargeback_counts(sections, account) for account in judged},
        "with_carts": [account for account in selection.accounts if platforms[account].has_carts],
        "carts": {account: sales.carts(connection, selection.of(account), period) for account in selection.accounts},
    }


def _with_sales(connection: sa.Connection, streams: Sequence[StreamStatus]) -> list[str]:
    """Return the accounts whose sales were read or imported. Only of these can the page say that nothing was sold."""
    stored = "SELECT 1 AS found FROM sales WHERE account = :account LIMIT 1"
    return [
        stream.account
        for stream in streams
        if stream.stream == "sales" and (stream.last_success or rows(connection, stored, account=stream.account))
    ]


def _of_catalogue(connection: sa.Connection, own: Selection, words: Wording) -> dict[str, Any]:
    return {
        "account": own.accounts[0],
        "problems": products.problems(connection, own),
        "changes": changes.latest(connection, own, words),
        "tickets": products.tickets(connection, own),
        "products": products.listing(connection, own),
    }


@cache
def _environment(language: str, zone: tzinfo) -> jinja2.Environment:
    """The environment is kept, so that the live report compiles its templates only once."""
    words = Wording(language, zone)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kiwisync.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        extensions=["jinja2.ext.i18n"],
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.install_gettext_translations(words.translations, newstyle=True)  # type: ignore[attr-defined]
    environment.globals |= {
        "language": words.tag,
        "zone_name": words.zone_name(),
        "lay_out_chart": lay_out,
        "most_changes": changes.MOST,
    }
    filters = ("money", "count", "share", "day", "days", "month", "time", "kind", "status", "method", "stream", "every")
    environment.filters |= {name: getattr(words, name) for name in filters}
    return environment
