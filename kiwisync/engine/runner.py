"""Run a command's streams for every account, side by side. One account's failure stops no other."""

import logging
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from datetime import timedelta
from functools import partial

from kiwisync.clock import Halt, Stopped
from kiwisync.engine import linking, run_status, subscriptions
from kiwisync.engine.job import Job, Runtime
from kiwisync.engine.quota import QuotaTracker
from kiwisync.engine.run import Run
from kiwisync.errors import BusyError, KiwisyncError, PlatformError
from kiwisync.http.auth import Auth
from kiwisync.http.client import Client
from kiwisync.http.pacer import Pacer
from kiwisync.http.session import Session
from kiwisync.http.window import Limit
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.base import Platform
from kiwisync.settings.model import Account, Settings, describe, external_id
from kiwisync.store.database import Database
from kiwisync.store.state import accounts as stored_accounts
from kiwisync.store.state.run_log import prune
from kiwisync.summary import Outcome, RunSummary, Summary

log = logging.getLogger(__name__)

Task = Callable[[Run, Client], None]
Work = Sequence[tuple[Account, Mapping[str, Task]]]
"""This pairs each account with the task to run for each of its streams."""
_Ended = tuple[RunSummary, KiwisyncError | None]
_AccountWork = Callable[[Account], list[_Ended]]

GRACE_SECONDS = 2.0
"""After a stop, requests in flight get this long to finish before their sockets are closed."""


def new_auth(account: Account) -> Auth:
    return PLATFORMS[account.platform].auth(account.options, partial(describe, account))


@contextmanager
def scheduler_lock(database: Database, name: str) -> Iterator[None]:
    """Hold the lock that shows that `kiwisync run` is syncing this account, or raise BusyError if it is taken."""
    with ExitStack() as stack:
        try:
            stack.enter_context(database.hold(f"{name}+run"))
        except BusyError:
            raise BusyError(f"`kiwisync run` is keeping the account {name} fresh. Stop that first.") from None
        yield


def open_session(account: Account, settings: Settings, runtime: Runtime) -> Session:
    """Open an account's HTTP session. A changed `requests_per_minute` scales all its rate limits alike."""
    platform = PLATFORMS[account.platform]
    per_minute = float(account.options.get("requests_per_minute", platform.requests_per_minute))
    shorter = [
        Limit(limit.requests * per_minute / platform.requests_per_minute, limit.seconds)
        for limit in platform.shorter_limits
    ]
    session = Session(
        account.name,
        account.options.get("base_url", platform.base_url),
        new_auth(account),
        limits=[Limit(per_minute, 60), *shorter],
        max_attempts=settings.max_attempts,
        clock=runtime.clock,
        wait_in_body=platform.wait_in_body,
    )
    runtime.api_clocks[account.name] = session.api_clock
    return session


def run_offline(job: Job, stream: str, work: Sequence[tuple[Account, Callable[[Run], None]]]) -> Summary:
    """Run one task for each account, as `run_accounts` does, but without an HTTP session or credentials."""

    def run_locked(account: Account, task: Callable[[Run], None]) -> list[_Ended]:
        with _locked_runs(job, account, [stream]) as (run,):
            return [run_stream(run, partial(task, run))]

    return _side_by_side(job, [(account, [stream], partial(run_locked, task=task)) for account, task in work], [])


def run_accounts(job: Job, work: Work) -> Summary:
    """Run each account's tasks under its lock, and return the summary of all runs."""
    sessions: list[Session] = []

    def always_run(account: Account, tasks: Mapping[str, Task]) -> list[str]:
        return [name for name in tasks if name not in PLATFORMS[account.platform].optional_streams] or list(tasks)

    def run_locked(account: Account, tasks: Mapping[str, Task]) -> list[_Ended]:
        with (
            closing(open_session(account, job.settings, job.runtime)) as session,
            _locked_runs(job, account, always_run(account, tasks), session.pacer) as runs,
            # Streams share the quota and run together, so that a long one cannot starve another of time.
            ThreadPoolExecutor(len(tasks)) as pool,
        ):
            sessions.append(session)
            if len(runs) < len(tasks):
                runs += _start_collections(runs[0], Client(session, job.runtime.halt, traffic=runs[0].traffic))
            clients = [Client(session, Halt(job.runtime.halt), traffic=run.traffic) for run in runs]
            return list(pool.map(run_stream, runs, map(partial, (tasks[run.stream] for run in runs), runs, clients)))

    return _side_by_side(
        job, [(it, always_run(it, tasks), partial(run_locked, tasks=tasks)) for it, tasks in work], sessions
    )


def wanted_collections(platform: Platform, account_state: stored_accounts.AccountState, client: Client) -> list[str]:
    """Return the optional streams to run: those whose scope the key has, and those that were synced before.

    The latter are run so that a lost scope is reported. All others are left out without a row in sync_runs.
    """
    try:
        granted = platform.scopes(client)
    except (PlatformError, Stopped):  # The other streams meet the same error, and report it.
        return []
    return [
        name
        for name, it in platform.optional_streams.items()
        if it.scope in granted or name in account_state.collections
    ]


def _start_collections(first: Run, client: Client) -> list[Run]:
    """Start a run for each optional stream that is wanted, sharing the quota of the account's first run."""
    job, account_state = first.job, first.account_state
    runs = [
        Run(job, first.account, name, account_state)
        for name in wanted_collections(first.platform, account_state, client)
    ]
    if runs and first.quota and not job.dry_run:
        with job.database.write() as connection:
            for run in runs:
                run.quota = first.quota
                run_status.start(run, connection)
        first.quota.add_streams(len(runs))
    return runs


def _side_by_side(
    job: Job, work: Sequence[tuple[Account, Sequence[str], _AccountWork]], sessions: Sequence[Session]
) -> Summary:
    """Run the accounts in threads and return their summary.

    If any failed, the error with the lowest exit code is raised once all have ended, with the summary attached.
    """
    with ThreadPoolExecutor(max(len(work), 1)) as pool:
        futures = [pool.submit(_run_account, *item) for item in work]
        try:
            while wait(futures, timeout=0.1).not_done and not job.runtime.halt.is_set():
                pass
        finally:
            # This also runs on KeyboardInterrupt. Requests in flight get a moment, and then their sockets are closed.
            job.runtime.halt.set()
            while wait(futures, timeout=GRACE_SECONDS).not_done:
                for session in sessions:
                    session.abort()
    ended = [item for future in futures for item in future.result()]
    summary = Summary(tuple(run for run, _ in ended))
    if errors := [error for _, error in ended if error]:
        # If the accounts fail in different ways, the lowest exit code is the one that the command returns.
        gravest = min(errors, key=lambda error: error.exit_code)
        gravest.summary = summary
        raise gravest
    return summary


def _run_account(account: Account, streams: Sequence[str], run_locked: _AccountWork) -> list[_Ended]:
    """Run one account's work. An error outside its streams, such as a busy lock, becomes the outcome of each."""
    try:
        return run_locked(account)
    except KiwisyncError as error:
        outcome: Outcome = "busy" if isinstance(error, BusyError) else "failed"
        return [(RunSummary(account.name, name, outcome, messages=(str(error),)), error) for name in streams]


@contextmanager
def _locked_runs(
    job: Job, account: Account, streams: Collection[str], pacer: Pacer | None = None
) -> Iterator[list[Run]]:
    """Lock the account, and yield a started run for each stream. A dry run takes no lock and logs no run."""
    name, identity = account.name, external_id(account)
    quota = QuotaTracker(job, name, pacer, len(streams)) if pacer else None
    if job.dry_run:
        with job.database.read() as connection:
            ask_quota = quota.ask(connection) if quota else None
            account_state = stored_accounts.check(connection, name, account.platform, identity)
            if quota and ask_quota:
                quota.resume(ask_quota())
        yield [Run(job, account, stream, account_state) for stream in streams]
        return
    with job.database.hold(name), ExitStack() as stack:
        with job.database.write() as connection:
            account_state = stored_accounts.register(
                connection, name, account.platform, identity, job.settings.timezone
            )
            if account_state.may_be_kept and job.command == "sync":
                stack.enter_context(scheduler_lock(job.database, name))
            account_state = account_state._replace(holder=stored_accounts.take(connection, name))
            prune(connection, name, job.runtime.clock.now() - timedelta(days=job.settings.keep_runs_days))
            runs = [Run(job, account, stream, account_state) for stream in streams]
            ask_quota = quota.ask(connection) if quota else None
            for run in runs:
                run.quota = quota
                run_status.start(run, connection)
            if quota and ask_quota:
                quota.resume(ask_quota())
                quota.open(connection, ask_quota())
        yield runs


def _with_subscriptions(run: Run, task: Callable[[], None]) -> None:
    """Run a task, and then update the product links and the subscriptions that depend on what it wrote."""
    try:
        task()
    except Stopped:
        if run.has_queued and run.job.runtime.halt.is_set():
            subscriptions.catch_up(run)
        raise
    # Sales' lines are linked even if nothing was written, since the run that stored their prices may have been killed.
    has_lines = run.stream == "sales" and not run.platform.exports
    if run.stream == "files" or has_lines or (run.stream in ("products", "sales") and run.counts.has_written):
        linking.link_products(run)
    # A subscription can lapse just because time passes, so these streams update them even if nothing was queued.
    if run.has_queued or run.stream in ("sales", "subscriptions", "files", "payloads"):
        subscriptions.catch_up(run)


def run_stream(run: Run, task: Callable[[], None]) -> _Ended:
    """Run a stream's task and record its outcome. Return the summary with the error, if any, instead of raising it."""
    began = time.monotonic()

    def finish(outcome: Outcome | None = None, message: str | None = None) -> RunSummary:
        return run_status.finish(run, time.monotonic() - began, outcome, message)

    try:
        try:
            _with_subscriptions(run, task)
        except Stopped:
            # If --max-time is shorter than the retries, a sync against a dead API would otherwise always exit with 0.
            if run.job.runtime.halt.expired and (failing := run.traffic.cut_short):
                run.messages.flag(f"When --max-time ran out, {failing}.")
            return finish("stopped", "Stopped before the end. The next run goes on from here."), None
        return finish(), None
    except KiwisyncError as error:
        if isinstance(error, BusyError):
            run.quota = None  # The run that took over the account now saves the quota.
        return finish("failed", str(error)), error
    except Exception as error:
        # The error's text may quote personal data from a payload, so the message gives only its type.
        log.debug("Unexpected error", exc_info=True, extra={"action": "crash", "account": run.name})
        crash = KiwisyncError(f"Unexpected {type(error).__name__}. Run with --verbose, and report it as a bug.")
        return finish("failed", str(crash)), crash
