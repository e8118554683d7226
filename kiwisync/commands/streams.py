"""The commands that run streams. The Python API and the command line both call these."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from kiwisync.durations import duration, moment
from kiwisync.errors import ScopeError, UsageError
from kiwisync.files.ids import read_ids, tidy
from kiwisync.files.text import label, open_text
from kiwisync.pipeline.accounts import Streams, open_job, run_accounts
from kiwisync.pipeline.run import Run, Runtime
from kiwisync.pipeline.selection import choose, pick
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings, unknown
from kiwisync.store import accounts as stored_accounts
from kiwisync.streams import imports
from kiwisync.streams.catalogue import backfill_ids, sync_catalogue
from kiwisync.streams.replay import replay as replay_account
from kiwisync.streams.sales import backfill
from kiwisync.streams.sales.stream import skip_sales, sync_sales
from kiwisync.summary import Summary

log = logging.getLogger(__name__)

Names = str | Sequence[str] | None
Duration = str | timedelta | None


def sync(
    settings: Settings,
    runtime: Runtime,
    *,
    accounts: Names = None,
    only: str | None = None,
    dry_run: bool = False,
    max_age: Duration = None,
    max_time: Duration = None,
    allow_mass_delete: bool = False,
) -> Summary:
    streams: Streams = {
        "products": partial(
            sync_catalogue, max_age=duration(max_age, "--max-age"), allow_mass_delete=allow_mass_delete
        ),
        "sales": partial(sync_sales, required=only == "sales"),
    }
    work = _work(choose(settings, accounts), streams, only)
    with open_job("sync", settings, runtime, dry_run, duration(max_time, "--max-time")) as job:
        return run_accounts(job, work)


def verify(settings: Settings, runtime: Runtime, *, accounts: Names, only: str | None, full: bool) -> Summary:
    def sales(run: Run) -> None:
        try:
            backfill.verify_sales(run, full)
        except ScopeError as error:
            if only:
                raise
            skip_sales(run, error)

    streams: Streams = {"products": partial(sync_catalogue, allow_mass_delete=True), "sales": sales}
    work = _work(choose(settings, accounts), streams, only)
    with open_job("verify", settings, runtime, dry_run=True) as job:
        return run_accounts(job, work)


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
    work: list[tuple[Account, Streams]] = [(account, {"products": sync_catalogue}) for account in chosen]
    if ids is not None or ids_file is not None:
        checks = [PLATFORMS[account.platform].catalogue.is_id for account in chosen]
        given = [tidy(item) for item in ([ids] if isinstance(ids, str) else ids or ())]
        with runtime.halt.interruptible():
            given += read_ids(ids_file, lambda item: any(check(item) for check in checks)) if ids_file else []
        work = [(owner, {"products": partial(backfill_ids, given=own)}) for owner, own in _by_owner(chosen, given)]
    with open_job("backfill", settings, runtime, dry_run) as job:
        return run_accounts(job, work)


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
    zone = ZoneInfo(settings.timezone)
    start = None if since is None else moment(since, zone, "--since")
    end = None if until is None else moment(until, zone, "--until", end=True)
    if start and start >= (end or runtime.clock.now()):
        fault = "after the end" if end else "in the future"
        raise UsageError(f"--since ({start.astimezone(zone):%d %B %Y}) is {fault}. Dates are read day first.")
    work = _work(
        choose(settings, accounts),
        {"sales": partial(backfill.backfill_sales, since=start, until=end)},
        "sales",
    )
    first = f"{start.astimezone(zone):%Y-%m-%d %H:%M:%S (%d %B)}" if start else "the beginning"
    last = f"{(end - timedelta(milliseconds=1)).astimezone(zone):%Y-%m-%d %H:%M:%S (%d %B)}" if end else "now"
    log.info(f"Reading sales from {first} to {last}, {settings.timezone} time.", extra={"action": "backfill"})
    with open_job("backfill", settings, runtime, dry_run, duration(max_time, "--max-time")) as job:
        return run_accounts(job, work)


def import_files(
    settings: Settings,
    runtime: Runtime,
    paths: Sequence[str | Path],
    *,
    platform: str | None = None,
    account: str | None = None,
) -> Summary:
    named = imports.named_account(settings, account, platform)
    with ExitStack() as stack:
        by_platform: dict[str, list[imports.Source]] = {}
        with runtime.halt.interruptible():
            for path in paths:
                source = imports.Source(stack.enter_context(open_text(path)), label(path))
                if found := imports.detect_platform(source, named.platform if named else platform):
                    by_platform.setdefault(found, []).append(source)
        if account and len(by_platform) > 1:
            raise UsageError("The files are of several platforms, and --account names one. Import them separately.")
        work: list[tuple[Account, Streams]] = [
            (
                named or imports.default_account(settings, account, found),
                {"files": partial(imports.import_sources, sources=sources)},
            )
            for found, sources in by_platform.items()
        ]
        return run_accounts(stack.enter_context(open_job("import", settings, runtime)), work, online=False)


def replay(settings: Settings, runtime: Runtime, *, accounts: Sequence[str] | None = None) -> Summary:
    with open_job("replay", settings, runtime, creates=False) as job:
        with job.database.read() as connection:
            stored = pick(stored_accounts.known(connection), accounts)
        configured = {account.name: account for account in settings.accounts}
        chosen = [configured.get(name) or Account(name, stored[name].platform) for name in stored]
        return run_accounts(job, [(account, {"payloads": replay_account}) for account in chosen], online=False)


def _work(chosen: Sequence[Account], streams: Streams, only: str | None) -> list[tuple[Account, Streams]]:
    if only not in (None, *streams):
        raise unknown("stream", str(only), streams)
    work: list[tuple[Account, Streams]] = []
    for account in chosen:
        offered = PLATFORMS[account.platform].streams
        if own := {name: body for name, body in streams.items() if name in offered and only in (None, name)}:
            work.append((account, own))
    if not work:
        raise UsageError("None of these accounts has sales: only Kiwify's are synced. Choose a Kiwify account.")
    return work


def _by_owner(accounts: Sequence[Account], ids: Sequence[str]) -> list[tuple[Account, list[str]]]:
    """Each id goes to the one account whose ids look like it."""
    owned: dict[str, list[str]] = {}
    for item in dict.fromkeys(ids):
        owners = [account.name for account in accounts if PLATFORMS[account.platform].catalogue.is_id(item)]
        if not owners:
            raise UsageError(f"{item[:60]!r} is not a product id. Copy it again from the platform or from `products`.")
        if len(owners) > 1:
            raise UsageError(f"{item} could belong to {' or '.join(owners)}. Choose one with --account.")
        owned.setdefault(owners[0], []).append(item)
    return [(account, owned[account.name]) for account in accounts if account.name in owned]
