"""Run a command's streams for every account, side by side. One account's failure stops no other."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial

from kiwisync.clock import Halt, Stopped
from kiwisync.errors import BusyError, KiwisyncError
from kiwisync.fetch import open_files
from kiwisync.fetch.client import Client
from kiwisync.fetch.session import Session
from kiwisync.pipeline.run import Job, Run, Runtime
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings, describe, external_id
from kiwisync.store import accounts as stored_accounts
from kiwisync.store import run_log
from kiwisync.store.database import Database
from kiwisync.store.locks import AccountLocks
from kiwisync.store.migrate import current_version, migrate, require_current
from kiwisync.summary import Outcome, RunSummary, Summary

log = logging.getLogger(__name__)

Streams = Mapping[str, Callable[[Run], None]]
_Ended = tuple[RunSummary, KiwisyncError | None]

_GRACE_SECONDS = 2.0


@contextmanager
def open_job(
    command: str,
    settings: Settings,
    runtime: Runtime,
    dry_run: bool = False,
    max_time: timedelta | None = None,
    creates: bool = True,
) -> Iterator[Job]:
    runtime = replace(runtime, halt=Halt(runtime.halt, None if max_time is None else max_time.total_seconds()))
    with ExitStack() as stack:
        database = stack.enter_context(Database(settings.database_url, settings.schema, read_only=dry_run))
        if dry_run and current_version(database) is None:
            # Not even the tables may be created, so the comparison is with empty ones elsewhere.
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            database = stack.enter_context(Database(f"sqlite:///{folder}/empty.db"))
            migrate(database, quiet=True)
        may_migrate = not dry_run and (creates or current_version(database) is not None)
        (migrate if may_migrate else require_current)(database)
        yield Job(command, settings, database, runtime, dry_run)


def open_session(account: Account, settings: Settings, runtime: Runtime, connections: int | None = None) -> Session:
    platform = PLATFORMS[account.platform]
    return Session(
        account.name,
        account.options.get("base_url", platform.base_url),
        platform.auth(account.options, partial(describe, account)),
        per_minute=float(account.options.get("requests_per_minute", platform.requests_per_minute)),
        max_attempts=settings.max_attempts,
        clock=runtime.clock,
        wait_in_body=platform.wait_in_body,
        connections=connections,
    )


def run_accounts(job: Job, work: Sequence[tuple[Account, Streams]], online: bool = True) -> Summary:
    """Raises the gravest error, with the summary attached, once every account has ended."""
    sessions: list[Session] = []
    at_once, connections = open_files.share_out(len(work))
    if at_once < len(work):
        log.warning(
            f"The limit on open files lets only {at_once} of {len(work)} accounts run at once. "
            "Raise it with `ulimit -n` or systemd's LimitNOFILE.",
            extra={"action": "open_files"},
        )
    with closing(AccountLocks(job.database)) as locks, ThreadPoolExecutor(at_once) as pool:
        futures = [pool.submit(_account, job, locks, *item, sessions if online else None, connections) for item in work]
        try:
            while wait(futures, timeout=0.1).not_done and not job.runtime.halt.is_set():
                pass
        finally:
            # Also reached on KeyboardInterrupt. Replies in flight get a moment, then their sockets are cut.
            job.runtime.halt.set()
            while wait(futures, timeout=_GRACE_SECONDS).not_done:
                for session in sessions:
                    session.abort()
    ended = [item for future in futures for item in future.result()]
    summary = Summary(tuple(run for run, _ in ended))
    if errors := [error for _, error in ended if error]:
        gravest = min(errors, key=lambda error: error.exit_code)
        gravest.summary = summary
        raise gravest
    return summary


def _account(
    job: Job, locks: AccountLocks, account: Account, streams: Streams, sessions: list[Session] | None, connections: int
) -> list[_Ended]:
    try:
        with ExitStack() as stack:
            holder = _take(job, locks, account, stack)
            session = None
            if sessions is not None:
                session = stack.enter_context(closing(open_session(account, job.settings, job.runtime, connections)))
                sessions.append(session)
            # Streams share the quota and run together, so that a long one cannot starve the other of time.
            clients = [Client(session, Halt(job.runtime.halt)) if session else None for _ in streams]
            started = [Run(job, account, name, holder, client) for name, client in zip(streams, clients, strict=True)]
            with ThreadPoolExecutor(len(streams)) as pool:
                return list(pool.map(_stream, started, streams.values()))
    except KiwisyncError as error:
        outcome: Outcome = "busy" if isinstance(error, BusyError) else "failed"
        return [(RunSummary(account.name, name, outcome, messages=(str(error),)), error) for name in streams]


def _take(job: Job, locks: AccountLocks, account: Account, stack: ExitStack) -> str | None:
    identity = external_id(account)
    if job.dry_run:
        with job.database.read() as connection:
            stored_accounts.check(connection, account.name, account.platform, identity)
        return None
    stack.enter_context(locks.hold(account.name))
    with job.database.write() as connection:
        stored_accounts.register(connection, account.name, account.platform, identity, job.settings.timezone)
        holder = stored_accounts.take(connection, account.name)
        run_log.prune(connection, account.name, job.runtime.clock.now() - timedelta(days=job.settings.keep_runs_days))
    return holder


def _stream(run: Run, body: Callable[[Run], None]) -> _Ended:
    try:
        run.start()
        try:
            body(run)
        except Stopped:
            # With --max-time shorter than a round of retries, a dead API would otherwise always exit 0.
            if run.job.runtime.halt.expired and (failing := run.client.traffic.cut_short):
                run.flag(f"When --max-time ran out, {failing}.")
            return run.finish("stopped", "Stopped before the end. The next run goes on from here."), None
        return run.finish(), None
    except KiwisyncError as error:
        return run.finish("failed", str(error)), error
    except Exception as error:
        # Its text may quote a payload, so only its type and place are shown.
        log.debug("Unexpected error", exc_info=True, extra={"action": "crash", "account": run.name})
        crash = KiwisyncError(f"Unexpected {type(error).__name__}. Run with --verbose, and report it as a bug.")
        return run.finish("failed", str(crash)), crash
