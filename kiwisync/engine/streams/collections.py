"""Sync any collection: store each part as it comes, and delete only what a complete listing lacks."""

import json
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import partial
from typing import Any

from kiwisync.engine import reporting, writing
from kiwisync.engine.run import Mapped, Run
from kiwisync.engine.streams import deletions
from kiwisync.engine.streams.base import Options, Stream
from kiwisync.errors import ScopeError
from kiwisync.http.client import Client
from kiwisync.model.problems import Problem, ProblemKey
from kiwisync.model.records import Document, Rejected
from kiwisync.platforms.collections import Collection, Reading
from kiwisync.settings.model import history_start
from kiwisync.store import inventory
from kiwisync.store.state import positions, problems
from kiwisync.store.writing import payloads

_BATCH = 2000
_WHOLE_LIST = "list"


def stream_of(collection: Collection) -> Stream:
    def verify(run: Run, client: Client, options: Options) -> None:
        _sync(collection, run, client, Options(options.is_required, allow_mass_delete=True, full=options.full))

    def probe(run: Run, client: Client) -> Iterator[str]:
        collection.ping(client)
        yield from ()

    return Stream(collection.name, partial(_sync, collection), verify, probe)


def mapped(run: Run, collection: Collection, items: Sequence[Any], day: date) -> Mapped:
    """`day` is the one on which they were read."""
    objects = [run.platform.without_secrets(item) for item in items if isinstance(item, dict)]
    whole = [*collection.complete(objects, day), *(item for item in items if not isinstance(item, dict))]
    return [result for payload in whole for result in run.map(Document(collection.kind, payload))]


def _sync(collection: Collection, run: Run, client: Client, options: Options) -> None:
    try:
        _read(collection, run, client, options)
    except ScopeError as error:
        if options.is_required:
            raise
        _lose(run, error)


def _read(collection: Collection, run: Run, client: Client, options: Options) -> None:
    now, zone = run.job.runtime.clock.now(), run.context.zone
    stored = dict if options.full else partial(_stored_payloads, run, collection.table)
    reading = Reading(now, now.astimezone(zone).date(), history_start(run.account, zone), stored)
    seen: set[str | None] = set()
    troubles: list[str] = []
    covers: list[Callable[[Any], bool]] = []
    for part in collection.read(client, reading):
        run.save_identity()
        results = mapped(run, collection, part.payloads, reading.today)
        for start in range(0, len(results), _BATCH):
            writing.write(run, results[start : start + _BATCH], "api")
        seen.update(item.id for item in results)
        troubles += filter(None, [part.trouble])
        covers += filter(None, [part.covers])
        if any(isinstance(item, Rejected) and item.id is None for item in results):
            troubles.append("A listed row has no id, so it could be any of the stored ones.")
    _conclude(collection, run, options, seen, troubles, covers)


def _stored_payloads(run: Run, table: str) -> dict[str, Any]:
    with run.job.database.read() as connection:
        ids = inventory.live_values(connection, run.name, table, "id")
        rows = sorted(payloads.load(connection, run.name, table, ids), key=lambda row: row["stored_at"])
    return {row["record_id"]: json.loads(row["payload"]) for row in rows}


def _conclude(
    collection: Collection,
    run: Run,
    options: Options,
    seen: set[str | None],
    troubles: list[str],
    covers: list[Callable[[Any], bool]],
) -> None:
    found = [
        Problem(run.stream, _WHOLE_LIST, "incomplete_listing", f"{it} Nothing was deleted.") for it in troubles[:1]
    ]

    def is_over(key: ProblemKey, origin: str) -> bool:
        if (key.stream, origin) != (run.stream, "api"):
            return False
        if key.record_id == _WHOLE_LIST:
            return key.kind not in [problem.kind for problem in found]
        return not troubles and key.record_id not in seen

    with run.transaction() as connection:
        still_open = problems.ask_open(connection, run.name)
        if covers and not troubles:
            live = inventory.live_values(connection, run.name, collection.table, collection.listed_by)
            gone = [key for key, value in live.items() if key not in seen and any(it(value) for it in covers)]
            if deletions.is_mass(len(gone), len(live)) and not options.allow_mass_delete:
                found.append(deletions.withheld(run.stream, _WHOLE_LIST, len(gone), len(live)))
            elif gone:
                writing.remove(run, connection, collection.table, gone)
        reporting.close(run, connection, is_over, still_open())
        reporting.report(run, connection, found)
        if not run.job.dry_run:
            positions.save_scope(connection, run.name, run.stream, "granted")
        had_problems = any(key.stream == run.stream for key in still_open())
    if had_problems:
        reporting.flag_open(run)


def _lose(run: Run, error: ScopeError) -> None:
    """The rows of a stream that has lost its scope go stale. That needs a look until someone dismisses it."""
    message = f"The stored {run.stream} are going stale. {error} To do without them, dismiss this problem."
    problem = Problem(run.stream, _WHOLE_LIST, "scope_lost", message)
    with run.transaction() as connection:
        is_open = ProblemKey(run.stream, _WHOLE_LIST, problem.kind) in problems.open_ones(connection, run.name)
        is_dismissed = not is_open and positions.scope_of(positions.load(connection, run.name), run.stream) == "lost"
        if not run.job.dry_run:
            positions.save_scope(connection, run.name, run.stream, None if is_dismissed else "lost")
        if is_dismissed:
            run.messages.outcome = "skipped"
        else:
            run.messages.give_up(message)
            reporting.report(run, connection, [problem])
