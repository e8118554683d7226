"""`sync` and `verify`: every stream of every account."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from kiwisync.commands import monitor
from kiwisync.commands.remap import with_remap
from kiwisync.durations import Duration, duration
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.run import Run
from kiwisync.engine.runner import Task, Work, run_accounts
from kiwisync.engine.selection import Names, choose
from kiwisync.engine.streams.base import Options, Stream
from kiwisync.engine.streams.registry import STREAMS
from kiwisync.errors import ScopeError, UsageError
from kiwisync.http.client import Client
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings
from kiwisync.settings.names import unknown
from kiwisync.store.state import positions, run_log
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
    tasks = {name: task_of(it, options) for name, it in STREAMS.items()}
    work = assign(choose(settings, accounts), tasks, only)
    with open_job("sync", settings, runtime, dry_run, duration(max_time, "--max-time")) as job:
        summary = with_remap(job, partial(run_accounts, work=work), is_urgent=True)
        got_nowhere = any(run.outcome == "stopped" for run in summary.runs) and not any(
            (summary.inserted, summary.updated, summary.unchanged)
        )
        if not (dry_run or summary.needs_attention or got_nowhere or runtime.halt.is_set()):
            monitor.ping_unless_deliveries_stopped(job, [account.name for account, _ in work])
        return summary


def task_of(stream: Stream, options: Options) -> Task:
    return partial(_unless_skipped, stream, stream.sync, options)


def verify(settings: Settings, runtime: Runtime, *, accounts: Names, only: str | None, full: bool) -> Summary:
    options = Options(only is not None, full=full)
    tasks = {name: partial(_unless_skipped, it, it.verify, options) for name, it in STREAMS.items()}
    work = assign(choose(settings, accounts), tasks, only)
    with open_job("verify", settings, runtime, dry_run=True) as job:
        return run_accounts(job, work)


def assign(chosen: Sequence[Account], tasks: Mapping[str, Task], only: str | None) -> Work:
    """Each account gets the tasks of the streams that its platform offers."""
    if only not in (None, *tasks):
        raise unknown("stream", str(only), tasks)
    work = []
    for account in chosen:
        offered = PLATFORMS[account.platform].streams
        if own := {name: task for name, task in tasks.items() if name in offered and only in (None, name)}:
            work.append((account, own))
    if not work:
        offering = " or ".join(name for name, platform in PLATFORMS.items() if only in platform.streams)
        raise UsageError(f"None of these accounts has {only}. Choose an account on {offering}.")
    return work


def _unless_skipped(
    stream: Stream, task: Callable[[Run, Client, Options], None], options: Options, run: Run, client: Client
) -> None:
    """A key need not have every scope. But one that has lost a scope leaves its rows to go stale."""
    try:
        task(run, client, options)
    except ScopeError as error:
        if options.is_required or stream.has_synced is None:
            raise
        with run.job.database.read() as connection:
            if stream.has_synced(positions.load(connection, run.name)):
                advice = f"To leave {stream.name} out, choose another stream with --only."
                run.messages.give_up(f"The stored {stream.name} are going stale. {error} {advice}")
                return
            run.messages.outcome = "skipped"
            if run_log.last_outcome(connection, run.name, run.stream, run.id) != "skipped":
                run.messages.say(str(error))
