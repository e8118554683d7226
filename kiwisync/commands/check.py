"""`check` tests the settings, the database and the credentials, and probes the live API. It writes nothing."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Literal

from kiwisync.clock import Halt
from kiwisync.engine.job import Job, Runtime
from kiwisync.engine.quota import QuotaTracker
from kiwisync.engine.run import Run
from kiwisync.engine.runner import open_session
from kiwisync.engine.selection import choose, only_receives
from kiwisync.engine.streams.tasks import has_synced, probe_stream
from kiwisync.errors import DatabaseError, KiwisyncError, ScopeError, UsageError
from kiwisync.http.client import Client
from kiwisync.http.pacer import Pacer
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings, external_id
from kiwisync.store.database import Database
from kiwisync.store.migrate import HEAD, current_state, current_version
from kiwisync.store.state import accounts, positions


@dataclass(frozen=True)
class Finding:
    subject: str
    result: Literal["ok", "note", "failed"]
    detail: str
    exit_code: int = 0


def check(settings: Settings, runtime: Runtime, names: Sequence[str] | None) -> Iterator[Finding]:
    chosen: list[Account] = []
    try:
        if names or not settings.accounts or not all(map(only_receives, settings.accounts)):
            chosen = choose(settings, names)
        listed = ", ".join(f"{account.name} ({account.platform})" for account in settings.accounts)
        yield Finding("settings", "ok", f"{listed}; business days in {settings.timezone}")
        stored = "is stored; KIWISYNC_PERSONAL_DATA=false keeps it out" if settings.personal_data else "is not stored"
        yield Finding("personal data", "ok", f"buyers' data {stored}")
    except UsageError as error:
        yield _failed("settings", error)
    with Database(
        settings.database_url, settings.schema, read_only=True, max_connections=settings.max_connections
    ) as database:
        try:
            yield from _database(database, chosen)
        except KiwisyncError as error:
            yield _failed("database", error)
        for account in chosen:
            job = Job("check", settings, database, runtime, dry_run=True)
            try:
                with closing(open_session(account, settings, runtime)) as session:
                    _count_earlier_runs(job, account, session.pacer)
                    yield from _account(job, account, Client(session, Halt(runtime.halt)).impatient())
            except UsageError as error:
                yield _failed(account.name, error)


def _failed(subject: str, error: KiwisyncError) -> Finding:
    return Finding(subject, "failed", str(error), error.exit_code)


def _database(database: Database, chosen: Sequence[Account]) -> Iterator[Finding]:
    version = current_version(database)
    database.backend.require_usable(has_tables=version is not None)
    yield Finding("database", "ok", database.label)
    for role, names in database.backend.published(has_tables=version is not None).items():
        advice = "Turn that API off, or revoke the role's rights" if version else "Set KIWISYNC_SCHEMA=kiwisync first"
        where = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
        detail = f"personal data in {where} is open to the role `{role}`, and so to Supabase's Data API. {advice}."
        yield Finding("privacy", "note", detail)
    if version != HEAD:
        now = "no tables yet" if version is None else f"version {version}"
        yield Finding("schema", "note", f"{now}; `kiwisync sync` or `kiwisync migrate` brings it to {HEAD}")
        return
    yield Finding("schema", "ok", f"version {version}")
    if current_state(database).views.are_older:
        yield Finding("views", "note", "from an older kiwisync; `kiwisync sync` or `kiwisync migrate` updates them")
    if late := database.backend.sequences_behind():
        detail = f"the id sequences of {', '.join(late)} are behind their rows; `kiwisync migrate` or a sync fixes them"
        yield Finding("sequences", "note", detail)
    with database.read() as connection:
        for account in chosen:
            accounts.check(connection, account.name, account.platform, external_id(account))


def _count_earlier_runs(job: Job, account: Account, pacer: Pacer) -> None:
    """Tell the pacer how much of the rate limit recent runs have spent, so that `check` does not exceed it."""
    with suppress(KiwisyncError):  # The check of the database has already reported this error.
        if current_version(job.database) == HEAD:
            quota = QuotaTracker(job, account.name, pacer)
            with job.database.read() as connection:
                quota.resume(quota.ask(connection)())


def _account(job: Job, account: Account, client: Client) -> Iterator[Finding]:
    platform = PLATFORMS[account.platform]
    for name in platform.stream_names:
        subject = f"{account.name} {name}"
        if name in platform.optional_streams and platform.stream(name).scope not in platform.scopes(client):
            continue
        try:
            notes = list(probe_stream(Run(job, account, name, accounts.AccountState()), client))
        except ScopeError as error:
            yield _without_scope(job.database, account, name, error)
        except KiwisyncError as error:
            yield _failed(subject, error)
            return
        else:
            yield Finding(subject, "ok", "the credentials and the scope work")
            yield from (Finding(subject, "note", note) for note in notes)
    try:
        yield from (Finding(account.name, "note", it) for it in platform.inspect(client, account.name, account.options))
    except KiwisyncError as error:
        yield _failed(account.name, error)


def _without_scope(database: Database, account: Account, name: str, error: ScopeError) -> Finding:
    """Report a missing scope. It is only a note if the stream can be skipped and has never been synced."""
    subject = f"{account.name} {name}"
    platform = PLATFORMS[account.platform]
    if name == "products" or name in platform.optional_streams:
        return _failed(subject, error)
    with suppress(DatabaseError):  # The check of the database has already reported this error.
        if current_version(database):
            with database.read() as connection:
                if has_synced(platform.stream(name), positions.load(connection, account.name)):
                    return Finding(subject, "failed", f"The stored {name} are going stale. {error}", exit_code=3)
    return Finding(subject, "note", f"This stream will be skipped. {error}")
