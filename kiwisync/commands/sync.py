"""`sync` brings the accounts' streams up to date, and `verify` compares them with the API without writing."""

from collections.abc import Sequence
from functools import partial

from kiwisync.commands import monitor
from kiwisync.commands.remap import with_remap
from kiwisync.durations import Duration, duration
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.runner import Task, Work, run_accounts
from kiwisync.engine.selection import Names, choose
from kiwisync.engine.streams.options import Options
from kiwisync.engine.streams.tasks import sync_stream, verify_stream
from kiwisync.errors import UsageError
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings
from kiwisync.settings.names import unknown
from kiwisync.summary import Summary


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
    options = Options(only is not None, duration(max_age, "--max-age"), allow_mass_delete)
    work = assign(choose(settings, accounts), partial(sync_stream, options=options), only)
    with open_job("sync", settings, runtime, dry_run, duration(max_time, "--max-time")) as job:
        summary = with_remap(job, partial(run_accounts, work=work), is_urgent=True)
        got_nowhere = any(run.outcome == "stopped" for run in summary.runs) and not any(
            (summary.inserted, summary.updated, summary.unchanged)
        )
        if not (dry_run or summary.needs_attention or got_nowhere or runtime.halt.is_set()):
            monitor.ping_unless_deliveries_stopped(job, [account.name for account, _ in work])
        return summary


def verify(settings: Settings, runtime: Runtime, *, accounts: Names, only: str | None, full: bool) -> Summary:
    options = Options(only is not None, full=full)
    work = assign(choose(settings, accounts), partial(verify_stream, options=options), only)
    with open_job("verify", settings, runtime, dry_run=True) as job:
        return run_accounts(job, work)


def only_counts_sales(settings: Settings, summary: Summary) -> bool:
    """Return whether a `verify` without `--full` took a short cut. A stream with no `verify` of its own has none."""
    compared = {run.account for run in summary.runs if run.stream == "sales" and run.outcome == "ok"}
    return any(PLATFORMS[it.platform].stream("sales").verify for it in settings.accounts if it.name in compared)


def assign(chosen: Sequence[Account], task: Task, only: str | None) -> Work:
    """Give the task to each account, once for each of its platform's streams, or `only` for that one."""
    known = {name for platform in PLATFORMS.values() for name in platform.stream_names}
    if only is not None and only not in known:
        raise unknown("stream", only, known)
    work = []
    for account in chosen:
        if own := {name: task for name in PLATFORMS[account.platform].stream_names if only in (None, name)}:
            work.append((account, own))
    if not work:
        offering = " or ".join(name for name, platform in PLATFORMS.items() if only in platform.stream_names)
        raise UsageError(f"None of these accounts has {only}. Choose an account on {offering}.")
    return work
