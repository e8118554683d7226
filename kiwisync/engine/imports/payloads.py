"""Load saved payloads and exports. Every file is checked to its end before the first row is written."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import IO, Any

from kiwisync import jsontext
from kiwisync.engine import writing
from kiwisync.engine.deliveries import intake, processing
from kiwisync.engine.imports import exports
from kiwisync.engine.run import Mapped, Run
from kiwisync.errors import UsageError
from kiwisync.files import tables
from kiwisync.files.payloads import read_payloads
from kiwisync.files.text import as_text, label, open_bytes
from kiwisync.mapping import accents
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms import PLATFORMS, UNRECOGNISED
from kiwisync.settings.model import Account, Settings
from kiwisync.settings.names import unknown
from kiwisync.store.state import inbox

_BATCH = 1000
_BATCH_BYTES = 16 * 2**20
_UNREAD_FORMS = {
    "an XML Spreadsheet or other XML": r"<\?xml",
    "a web page": r"<!doctype html|<html|MIME-Version:",
    "SYLK": r"ID;P(?:WXL|CALC|\s)",
    "DIF": r"TABLE\s+0,1\s",
    "PDF": r"%PDF-",
}
"""Excel can also save in these formats, which we refuse by name. Each pattern matches the start of such a file."""
_UNPROCESSED = {
    "test": "are the platform's tests, and were kept but not processed",
    "unknown": "are events that kiwisync does not know, and were kept but not processed",
    "held": "name another store, and wait until the API confirms their sale",
}


@dataclass(frozen=True)
class Source:
    """This is an open file of JSON payloads."""

    file: IO[str]
    name: str
    saved_at: datetime


def open_file(
    path: str | Path, expected: str | None, stack: ExitStack, now: datetime
) -> list[tuple[str, Source | exports.Sheet]]:
    """Check a file to its end, and return its payloads or sheets, each with the name of its platform."""
    raw, name = stack.enter_context(open_bytes(path)), label(path)
    if tables.is_workbook(raw):
        sheets = exports.survey_all(tables.workbook_tables(raw, name, exports.score), stack, now)
    elif form := _unread_form(text := stack.enter_context(as_text(raw, name, accents.repaired))):
        raise UsageError(f"{name} was saved as {form}, which kiwisync does not read. Save it as XLSX or CSV UTF-8.")
    elif table := tables.csv_table(text, name, exports.score):
        sheets = exports.survey_all([table], stack, now)
    elif _looks_like_a_table(text):
        sheets = []
    else:
        saved_at = datetime.fromtimestamp(os.fstat(raw.fileno()).st_mtime, UTC)
        found = _detect_platform(source := Source(text, name, min(saved_at, now)), expected)
        return [(found, source)] if found else []
    if not sheets:
        raise UsageError(
            f"{name} is neither JSON nor an export of sales, subscriptions or carts. An export is known by its header, "
            "such as `ID da venda,Status,Produto`, so keep the columns' names, and save it as XLSX or CSV."
        )
    if expected not in (None, sheets[0].platform):
        raise UsageError(
            f"{name} is an export of {sheets[0].platform}, not {expected}. Choose a {sheets[0].platform} account."
        )
    return [(sheet.platform, sheet) for sheet in sheets]


def _unread_form(text: IO[str]) -> str | None:
    top = text.read(100).lstrip()
    return next((form for form, start in _UNREAD_FORMS.items() if re.match(start, top, re.IGNORECASE)), None)


def _looks_like_a_table(text: IO[str]) -> bool:
    text.seek(0)
    top = text.read(4096).lstrip("\ufeff \t\r\n\xa0")
    return top[:1] not in "{[" and any(gap in top for gap in (",", ";", "\t", "  ")) and "{" not in top


def _detect_platform(source: Source, expected: str | None) -> str | None:
    """Read the whole file, and return the platform of its payloads, or None if it holds only an empty list."""
    votes: Counter[str | None] = Counter()
    for payload in read_payloads(source.file, source.name):
        order = sorted(PLATFORMS, key=lambda name: name != expected)
        votes[
            next(
                (name for name in order if isinstance(payload, dict) and PLATFORMS[name].recognise(payload)),
                None,
            )
        ] += 1
    found = sorted(name for name in votes if name)
    if votes and not found:
        raise UsageError(
            f"{source.name} holds no product, sale or webhook that kiwisync knows. Import a whole saved reply. "
            f"Webhooks are read from {', '.join(name for name in PLATFORMS if PLATFORMS[name].webhooks)} only."
        )
    if expected in found:
        return expected  # The payloads of other platforms will be set aside.
    if len(found) > 1:
        raise UsageError(f"{source.name} mixes payloads of {' and '.join(found)}. Save each platform in its own file.")
    if found and expected not in (None, found[0]):
        advice = f"Use --platform {found[0]}, and no --account of another platform."
        raise UsageError(f"{source.name} holds payloads of {found[0]}, not {expected}. {advice}")
    return found[0] if found else None


def named_account(settings: Settings, name: str | None, platform: str | None) -> Account | None:
    if platform is not None and platform not in PLATFORMS:
        raise unknown("platform", platform, PLATFORMS)
    account = next((account for account in settings.accounts if account.name == name), None)
    if account and platform not in (None, account.platform):
        raise UsageError(f"The account {name} is on {account.platform}, not {platform}. Leave out --platform.")
    if name and account is None and name not in PLATFORMS and settings.accounts:
        raise unknown("account", name, [account.name for account in settings.accounts])
    return account


def default_account(settings: Settings, name: str | None, platform: str) -> Account:
    candidates = [account for account in settings.accounts if account.platform == platform]
    if name is None and len(candidates) > 1:
        names = ", ".join(account.name for account in candidates)
        raise UsageError(f"There are several {platform} accounts ({names}). Choose one with --account.")
    return candidates[0] if name is None and candidates else Account(name or platform, platform)


def import_sources(run: Run, sources: Sequence[Source | exports.Sheet]) -> None:
    """Import the files. Payloads go first, because they have the ids that exports lack."""
    _import_payloads(run, [source for source in sources if isinstance(source, Source)])
    for sheet in sources:
        if isinstance(sheet, exports.Sheet):
            exports.load(run, sheet, partial(_is_stopped, run))


def _is_stopped(run: Run) -> bool:
    if is_stopped := run.job.runtime.halt.is_set():
        run.messages.flag("The import stopped before the end of the files. It is safe to import them again.")
    return is_stopped


def _import_payloads(run: Run, sources: Sequence[Source]) -> None:
    unprocessed: set[str] = set()
    left_out = 0
    for batch in _batches((payload, it.saved_at) for it in sources for payload in read_payloads(it.file, it.name)):
        if _is_stopped(run):
            return
        documents = [(_document(run, payload), saved_at) for payload, saved_at in batch]
        delivered = [item for item, _ in documents if run.platform.stream_of(item.kind) == "webhooks"]
        mapped, without_record = _mapped(run, documents)
        left_out += without_record
        writing.write(run, mapped, origin="file")
        if delivered:
            arrivals = [intake.Arrival(run.name, run.platform, document) for document in delivered]
            with run.transaction() as connection:
                digests = intake.accept(
                    connection, arrivals, run.job.settings.personal_data, run.job.runtime.clock.now()
                )
            processing.process_pending(run)
            with run.job.database.read() as connection:
                unprocessed.update(inbox.unprocessed(connection, run.name, digests))
    if left_out:
        run.messages.say(f"Left out {left_out} of the payloads, as test data or as payments that are not sales.")
    processing.process_confirmed(run)
    with run.job.database.read() as connection:
        outcomes = Counter(inbox.unprocessed(connection, run.name, unprocessed).values())
    for state, what in _UNPROCESSED.items():
        if outcomes[state]:
            run.messages.say(f"{outcomes[state]} of the deliveries {what}.")
    if unreadable := outcomes["set_aside"] + outcomes["unlinked"]:
        run.messages.flag(f"{unreadable} of the deliveries could not be processed. The reasons are in sync_problems.")


def _mapped(run: Run, documents: Iterable[tuple[Document, datetime]]) -> tuple[list[Record | Rejected], int]:
    """Map every document except the deliveries, which go through the inbox. Also count those that give no record."""
    left_out = 0

    def map_one(document: Document) -> Mapped:
        nonlocal left_out
        results = run.map(document)
        left_out += not results
        return results

    mapped: list[Record | Rejected] = []
    listed: dict[tuple[str, datetime], list[Any]] = {}
    completing = {stream.name: stream for stream in run.platform.streams if stream.complete}
    for document, saved_at in documents:
        if (stream := run.platform.stream_of(document.kind)) in completing:
            listed.setdefault((stream, saved_at), []).append(document.payload)
        elif stream != "webhooks":
            mapped += map_one(document)
    for (stream, saved_at), payloads in listed.items():
        mapped += completing[stream].map_payloads(payloads, saved_at.astimezone(run.context.zone).date(), map_one)
        if note := completing[stream].import_note:
            run.messages.say(note)
    return mapped, left_out


def _document(run: Run, payload: Any) -> Document:
    platform = run.platform
    kind = (platform.recognise(payload) if isinstance(payload, dict) else None) or UNRECOGNISED
    if platform.webhooks and platform.stream_of(kind) in ("webhooks", "files"):
        payload = platform.webhooks.strip_wrapper(payload)
    for other in PLATFORMS.values() if kind == UNRECOGNISED else ():  # It may hold any platform's secrets.
        payload = other.without_secrets(Document(kind, payload)).payload
    return Document(kind, payload)


def _batches(payloads: Iterable[tuple[Any, datetime]]) -> Iterator[list[tuple[Any, datetime]]]:
    batch, size = [], 0
    for payload, saved_at in payloads:
        batch.append((payload, saved_at))
        size += len(jsontext.dumps(payload))
        if len(batch) == _BATCH or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
