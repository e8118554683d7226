"""One self-contained HTML page: no script, no network, no personal data."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import jinja2

from kiwisync.commands.status import read_status
from kiwisync.durations import ago
from kiwisync.errors import UsageError
from kiwisync.settings.model import Settings
from kiwisync.store.database import Database
from kiwisync.store.migrate import require_current
from kiwisync.web.report import figures
from kiwisync.web.report.charts import revenue_chart


def write_report(settings: Settings, file: Path, names: Sequence[str] | None, now: datetime) -> None:
    zone = ZoneInfo(settings.timezone)
    with Database(settings.database_url, settings.schema, read_only=True) as database:
        if file.resolve() == database.path:
            raise UsageError(f"{file} is the database itself. Choose another --output.")
        require_current(database, reads_views=True)
        status = read_status(database, settings, names, timedelta(days=1), now)
        accounts = list(dict.fromkeys(stream.account for stream in status.streams))
        with database.read(snapshot=True) as connection:
            sections = {
                "sales": figures.sales(connection, accounts, now.astimezone(zone).date()),
                "recurring": figures.recurring(connection, accounts),
                "tickets": figures.tickets(connection, accounts),
                "changes": figures.recent_changes(connection, accounts),
            }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kiwisync.web.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "money": lambda amount: "n/a" if amount is None else f"{amount:,.2f}",
        "count": lambda number: "n/a" if number is None else f"{number:,}",
        "local": lambda moment: f"{moment.astimezone(zone):%d %b %Y, %H:%M}",
        "ago": ago,
    }
    template = environment.get_template("page.html")
    page = template.render(sections, status=status, now=now, zone=zone, chart=revenue_chart, days=figures.DAYS)
    try:
        file.write_text(page, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"Cannot write {file}: {error.strerror}. Choose another --output.") from None
