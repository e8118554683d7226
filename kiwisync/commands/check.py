"""Try the database and the credentials without writing, and see how the live API behaves."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Literal

from kiwisync.clock import Halt
from kiwisync.errors import DatabaseError, KiwisyncError, ScopeError, UsageError
from kiwisync.fetch.client import Client
from kiwisync.mapping.fields import id_of
from kiwisync.pipeline.accounts import open_session
from kiwisync.pipeline.run import Job, Run, Runtime
from kiwisync.pipeline.selection import choose, only_receives
from kiwisync.records import Document, Record
from kiwisync.settings.model import Account, Settings, external_id
from kiwisync.store import access, accounts, sequences
from kiwisync.store.database import Database
from kiwisync.store.migrate import HEAD, current_version
from kiwisync.streams.sales.feed import HOUR, Feed, FilterUnusable, Query
from kiwisync.streams.sales.stream import has_synced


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
    with Database(settings.database_url, settings.schema, read_only=True) as database:
        try:
            yield from _database(database, chosen)
        except KiwisyncError as error:
            yield _failed("database", error)
        for account in chosen:
            job = Job("check", settings, database, runtime, dry_run=True)
            try:
                with closing(open_session(account, settings, runtime)) as session:
                    yield from _account(Run(job, account, "", None, Client(session, Halt(runtime.halt)).impatient()))
            except UsageError as error:
                yield _failed(account.name, error)


def _failed(subject: str, error: KiwisyncError) -> Finding:
    return Finding(subject, "failed", str(error), error.exit_code)


def _database(database: Database, chosen: Sequence[Account]) -> Iterator[Finding]:
    version = current_version(database)
    access.require_usable(database, has_tables=version is not None)
    yield Finding("database", "ok", database.label)
    if version != HEAD:
        now = "no tables yet" if version is None else f"version {version}"
        yield Finding("schema", "note", f"{now}; `kiwisync sync` or `kiwisync migrate` brings it to {HEAD}")
        return
    yield Finding("schema", "ok", f"version {version}")
    if late := sequences.behind(database):
        detail = f"the id sequences of {', '.join(late)} are behind their rows; `kiwisync migrate` or a sync mends them"
        yield Finding("sequences", "note", detail)
    with database.read() as connection:
        for account in chosen:
            accounts.check(connection, account.name, account.platform, external_id(account))


def _account(run: Run) -> Iterator[Finding]:
    for stream in run.platform.streams:
        subject = f"{run.name} {stream}"
        try:
            notes = list((_sales if stream == "sales" else _products)(run))
        except ScopeError as error:
            yield _without_sales(run, subject, error) if stream == "sales" else _failed(subject, error)
        except KiwisyncError as error:
            yield _failed(subject, error)
            return
        else:
            yield Finding(subject, "ok", "the credentials and the scope work")
            yield from (Finding(subject, "note", note) for note in notes)


def _without_sales(run: Run, subject: str, error: ScopeError) -> Finding:
    with suppress(DatabaseError):  # which has a finding of its own
        if current_version(run.database) and has_synced(run):
            return Finding(subject, "failed", f"The stored sales are going stale. {error}", exit_code=3)
    return Finding(subject, "note", f"Will be skipped. {error}")


def _products(run: Run) -> Iterator[str]:
    reply = run.platform.catalogue.ping(run.client)
    limits = [
        f"{name}: {value[:40]}" for name, value in reply.headers.items() if re.search("ratelimit|retry-after", name)
    ]
    yield f"rate-limit headers: {', '.join(limits) or 'none'}"
    items = reply.body["data"] if isinstance(reply.body, dict) else reply.body
    if run.platform.unmapped and items and (product_id := id_of(items[0])):
        detail = run.platform.catalogue.fetch(run.client, product_id, items[0], ())
        yield _unmapped(run, [detail] if detail else [])


def _sales(run: Run) -> Iterator[str]:
    with closing(Feed(run)) as feed:
        span = (feed.horizon() - feed.max_span, feed.horizon())
        sheet = feed.get(Query(span, 1, feed.size))
        order = {None: "unknown (too few sales)", "none": "not by update time"}.get(feed.order)
        yield f"sort order: {order or f'{feed.order} by update time'}"
        if not sheet.updated:
            yield "update filter: unknown (no sale in the last 90 days)"
            return
        yield _unmapped(run, [item.source.unpacked() for item in sheet.mapped if isinstance(item, Record)])
        yield f"update filter: {_filter(feed, span, min(sheet.updated))}"
        sale_id, created = next((key, at) for key, at in sheet.created.items() if at is not None)
        bounds = {"start": (created + 1, created + 2), "end": (created - 1, created)}
        found = [name for name, edge in bounds.items() if sale_id in feed.get(Query(edge, 1, feed.size)).created]
        yield f"a sale exactly on a bound is returned at: {' and '.join(found) or 'neither'}"


def _filter(feed: Feed, span: tuple[int, int], oldest: int) -> str:
    try:
        feed.get(Query(span, 1, feed.size, feed.horizon() - HOUR))  # nothing has changed in the future
    except FilterUnusable:
        return "ignored"
    with suppress(FilterUnusable):
        long_ago = (span[0] - 3 * HOUR, span[0] - 2 * HOUR)
        feed.get(Query(long_ago, 1, feed.size, max(oldest, span[0] + HOUR)))
        return "narrows the creation window"
    return "replaces the creation window"


def _unmapped(run: Run, documents: Sequence[Document]) -> str:
    assert run.platform.unmapped is not None
    paths = {path for document in documents for path in run.platform.unmapped(document)}
    # A key that is not a plain name could itself be someone's data.
    names = sorted({path if re.fullmatch(r"[A-Za-z_.]{1,80}\d?", path) else "(other)" for path in paths})
    return f"fields without a column: {', '.join(names) or 'none'}"
