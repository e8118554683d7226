"""`backfill` reads products or sales from the API again, whatever earlier runs have stored."""

import logging
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from kiwisync.commands.remap import with_remap
from kiwisync.commands.sync import assign
from kiwisync.durations import Duration, duration, moment
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.runner import Work, run_accounts
from kiwisync.engine.selection import Names, choose
from kiwisync.engine.streams import batches
from kiwisync.engine.streams.catalogue import backfill_ids, sync_catalogue
from kiwisync.engine.streams.options import Options
from kiwisync.errors import UsageError
from kiwisync.files.ids import read_ids, tidy
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings
from kiwisync.store.state.accounts import business_zone
from kiwisync.summary import Summary

log = logging.getLogger(__name__)


def backfill_products(
    settings: Settings,
    runtime: Runtime,
    ids: Sequence[str] | None = None,
    *,
    ids_file: str | Path | None = None,
    accounts: Names = None,
    dry_run: bool = False,
) -> Summary:
    chosen = choose(settings, accounts)
    work: Work = [(account, {"products": partial(sync_catalogue, options=Options())}) for account in chosen]
    if ids is not None or ids_file is not None:
        checks = [PLATFORMS[account.platform].catalogue.is_id for account in chosen]
        given = [tidy(item) for item in ([ids] if isinstance(ids, str) else ids or ())]
        with runtime.halt.interruptible():
            given += read_ids(ids_file, lambda item: any(check(item) for check in checks)) if ids_file else []
        work = [(owner, {"products": partial(backfill_ids, given=own)}) for owner, own in _by_owner(chosen, given)]
    with open_job("backfill", settings, runtime, dry_run) as job:
        return with_remap(job, partial(run_accounts, work=work))


def backfill_sales(
    settings: Settings,
    runtime: Runtime,
    since: str | date | None = None,
    until: str | date | None = None,
    *,
    accounts: Names = None,
    dry_run: bool = False,
    max_time: Duration = None,
) -> Summary:
    _period(since, until, ZoneInfo(settings.timezone), runtime)  # A mistyped date must fail before a database is made.
    chosen = choose(settings, accounts)
    with open_job("backfill", settings, runtime, dry_run, duration(max_time, "--max-time")) as job:
        with job.database.read() as connection:
            zone = ZoneInfo(business_zone(connection, settings.timezone))
        start, end = _period(since, until, zone, runtime)
        work = assign(chosen, partial(batches.backfill, since=start, until=end), "sales")
        first = f"{start.astimezone(zone):%Y-%m-%d %H:%M:%S (%d %B)}" if start else "the beginning"
        last = f"{(end - timedelta(milliseconds=1)).astimezone(zone):%Y-%m-%d %H:%M:%S (%d %B)}" if end else "now"
        log.info(f"Reading sales from {first} to {last}, {zone} time.", extra={"action": "backfill"})
        return with_remap(job, partial(run_accounts, work=work))


def _period(
    since: str | date | None, until: str | date | None, zone: ZoneInfo, runtime: Runtime
) -> tuple[datetime | None, datetime | None]:
    start = None if since is None else moment(since, zone, "--since")
    end = None if until is None else moment(until, zone, "--until", end=True)
    if start and start >= (end or runtime.clock.now()):
        fault = "after the end" if end else "in the future"
        raise UsageError(f"--since ({start.astimezone(zone):%d %B %Y}) is {fault}. Dates are read day first.")
    return start, end


def _by_owner(accounts: Sequence[Account], ids: Sequence[str]) -> list[tuple[Account, list[str]]]:
    """Group product ids by account, judging by their format. An id must fit exactly one account."""
    owned: dict[str, list[str]] = {}
    for item in dict.fromkeys(ids):
        owners = [account.name for account in accounts if PLATFORMS[account.platform].catalogue.is_id(item)]
        if not owners:
            raise UsageError(f"{item[:60]!r} is not a product id. Copy it again from the platform or from `products`.")
        if len(owners) > 1:
            raise UsageError(f"{item} could belong to {' or '.join(owners)}. Choose one with --account.")
        owned.setdefault(owners[0], []).append(item)
    return [(account, owned[account.name]) for account in accounts if account.name in owned]
