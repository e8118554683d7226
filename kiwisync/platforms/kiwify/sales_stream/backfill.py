"""Re-read a period of sales, or compare it with the database. Neither moves the position of `sync`."""

from collections.abc import Iterable
from datetime import datetime

import msgspec
import sqlalchemy as sa

from kiwisync.engine import reporting
from kiwisync.engine.deliveries import processing
from kiwisync.engine.run import Run
from kiwisync.engine.streams.base import Options
from kiwisync.http.client import Client
from kiwisync.platforms.kiwify.sales_stream.driver import Driver
from kiwisync.platforms.kiwify.sales_stream.plan.position import Scan
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, Inquiry, Span, Terms
from kiwisync.platforms.kiwify.sales_stream.plan.scan import read
from kiwisync.platforms.kiwify.sales_stream.source import Source, ms, when
from kiwisync.platforms.kiwify.sales_stream.totals import show_totals
from kiwisync.store import inventory
from kiwisync.store.state import positions, problems
from kiwisync.summary import Change, counted

BACKFILL = "sales:backfill:"
_RESUME_WITHIN = 72 * HOUR


class _Checkpoint(msgspec.Struct):
    began: int
    scan: Scan


def backfill_sales(run: Run, client: Client, since: datetime | None, until: datetime | None) -> None:
    source = Source(run, client)
    terms, inquiry = source.terms, Inquiry(source.terms)
    start, end = ms(since) if since else source.first, min(ms(until), terms.horizon) if until else terms.horizon
    name = f"{BACKFILL}{when(start).isoformat()} to {until.isoformat() if until else 'now'}"
    with run.job.database.read() as connection:
        stored = None if run.job.dry_run else positions.load(connection, run.name).get(name)
    scan = Scan(_pieces(terms, start, end))
    if stored and terms.began - (earlier := msgspec.json.decode(stored, type=_Checkpoint)).began < _RESUME_WITHIN:
        run.messages.say("Went on with the backfill of this period that was interrupted.")
        # The sales made since then are read last.
        scan = earlier.scan
        scan.pieces[:0] = _pieces(terms, max(start, earlier.began), end)

    def save(connection: sa.Connection) -> None:
        text = msgspec.json.encode(_Checkpoint(terms.began, scan)).decode()
        positions.save(connection, run.name, {name: text if scan.pieces else None})

    def progress() -> None:
        for low, high in scan.pieces[-1:]:
            run.progress(round(end - high + inquiry.done * (high - low)), end - start)

    Driver(run, source, save, progress).drive([read(inquiry, scan)])
    processing.process_confirmed(run)
    _flag_if_short(run, [scan])
    if stored:
        reporting.flag_open(run)  # the earlier part may have set sales aside


def verify_sales(run: Run, client: Client, options: Options) -> None:
    """By counts, reading only where they differ, or with `full` field by field."""
    source = Source(run, client)
    pieces = _pieces(source.terms, source.first, source.terms.horizon)
    scans = [(Inquiry(source.terms), Scan([piece], trust_counts=not options.full)) for piece in reversed(pieces)]
    Driver(run, source).drive(read(inquiry, scan, find_unlisted=True) for inquiry, scan in scans)
    for sale_id in sorted(_only_delivered(run, source).union(*(inquiry.unlisted for inquiry, _ in scans))):
        run.preview.add(Change("sales", sale_id, sale_id, "delete"))
    with run.job.database.read() as connection:
        if exported := inventory.count_only_exported(connection, run.name, when(source.first)):
            run.messages.say(
                f"No count covers the {counted(exported, 'sale')} that only an export has told of. "
                "If a sync leaves that number as it is, check that the file was this account's."
            )
    for sale_id, status, winner in run.preview.overruled:
        run.messages.flag(
            f"Sale {sale_id} is {status} in the API, but a later webhook or export made it {winner}. "
            "Look it up on the platform; the API's next change settles it."
        )
    _flag_if_short(run, (scan for _, scan in scans))
    show_totals(run, client)


def _only_delivered(run: Run, source: Source) -> set[str]:
    """Sales that no count covers, and that the API has had an hour to list. Had it listed one, that was read."""
    with run.job.database.read() as connection:
        ids = inventory.unconfirmed_sales(connection, run.name, when(source.first), when(source.terms.began - HOUR))
        ids -= {key.record_id for key in problems.open_ones(connection, run.name) if key.kind == "set_aside"}
    return {sale_id for sale_id in ids if ("sales", sale_id) not in run.preview.compared}


def _pieces(terms: Terms, start: int, end: int) -> list[Span]:
    return [(edge, min(edge + terms.max_span, end)) for edge in range(start, end, terms.max_span)]


def _flag_if_short(run: Run, scans: Iterable[Scan]) -> None:
    if any(scan.short for scan in scans):
        run.messages.flag("The API counts more sales than it lists, so some may be missing. Run it again later.")
