"""These functions are kiwisync's Python API.

Each function reads `Settings.load()` unless it is given settings. If an account fails, the others finish first,
and the error that is raised carries the summary of all.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

import kiwisync.commands.backfill
import kiwisync.commands.imports
import kiwisync.commands.sync
from kiwisync.engine.job import Runtime
from kiwisync.settings.model import Settings, load_settings
from kiwisync.summary import Summary


def sync(
    settings: Settings | None = None,
    *,
    accounts: Sequence[str] | None = None,
    only: str | None = None,
    dry_run: bool = False,
    max_age: str | timedelta | None = None,
    max_time: str | timedelta | None = None,
    allow_mass_delete: bool = False,
) -> Summary:
    """Bring the tables up to date, as `kiwisync sync` does. `only` names a stream, such as "sales"."""
    return kiwisync.commands.sync.sync(
        settings or Settings.load(),
        Runtime(),
        accounts=accounts,
        only=only,
        dry_run=dry_run,
        max_age=max_age,
        max_time=max_time,
        allow_mass_delete=allow_mass_delete,
    )


def backfill_products(
    ids: Sequence[str] | None = None,
    *,
    settings: Settings | None = None,
    accounts: Sequence[str] | None = None,
    dry_run: bool = False,
) -> Summary:
    """Re-read these products, or all of them if `ids` is None."""
    return kiwisync.commands.backfill.backfill_products(
        settings or Settings.load(), Runtime(), ids, accounts=accounts, dry_run=dry_run
    )


def backfill_sales(
    since: str | date | None = None,
    until: str | date | None = None,
    *,
    settings: Settings | None = None,
    accounts: Sequence[str] | None = None,
    dry_run: bool = False,
    max_time: str | timedelta | None = None,
) -> Summary:
    """Re-read the sales created in a period. Dates are whole business days, both included."""
    return kiwisync.commands.backfill.backfill_sales(
        settings or Settings.load(),
        Runtime(),
        since,
        until,
        accounts=accounts,
        dry_run=dry_run,
        max_time=max_time,
    )


def import_files(
    paths: str | Path | Sequence[str | Path],
    *,
    settings: Settings | None = None,
    platform: str | None = None,
    account: str | None = None,
) -> Summary:
    """Load dashboard exports, and saved products, sales and webhook deliveries. No credentials are needed."""
    files = [paths] if isinstance(paths, str | Path) else list(paths)
    settings = settings or load_settings(None, None, "ids")
    return kiwisync.commands.imports.import_files(settings, Runtime(), files, platform=platform, account=account)
