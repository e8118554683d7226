"""Re-read a period of sales, or compare it with the database. Neither moves the incremental position."""

from contextlib import closing
from datetime import datetime

import msgspec
import sqlalchemy as sa

from kiwisync.pipeline.run import Run
from kiwisync.store import inventory, positions, problems
from kiwisync.streams import deliveries
from kiwisync.streams.sales.feed import HOUR, Feed, Span, ms, when
from kiwisync.streams.sales.scan import Scan, Scanner
from kiwisync.streams.sales.stream import first_instant
from kiwisync.summary import Change

BACKFILL = "sales:backfill:"
_RESUME_WITHIN = 72 * HOUR


class _Checkpoint(msgspec.Struct):
    began: int
    scan: Scan


def backfill_sales(run: Run, since: datetime | None, until: datetime | None) -> None:
    with closing(Feed(run)) as feed:
        start = ms(since) if since else first_instant(run)
        end = min(ms(until), feed.horizon()) if until else feed.horizon()
        name = f"{BACKFILL}{when(start).isoformat()} to {until.isoformat() if until else 'now'}"
        with run.database.read() as connection:
            stored = None if run.job.dry_run else positions.load(connection, run.name).get(name)
        scan = Scan(_pieces(feed, start, end))
        if stored and feed.began - (earlier := msgspec.json.decode(stored, type=_Checkpoint)).began < _RESUME_WITHIN:
            run.say("Went on with the backfill of this period that was interrupted.")
            # The sales made since then are read last.
            scan = earlier.scan
            scan.pieces[:0] = _pieces(feed, max(start, earlier.began), end)

        def save(connection: sa.Connection) -> None:
            text = msgspec.json.encode(_Checkpoint(feed.began, scan)).decode()
            positions.save(connection, run.name, {name: text if scan.pieces else None})

        def progress(share: float) -> None:
            piece = scan.pieces[-1]
            run.progress(round(end - piece[1] + share * (piece[1] - piece[0])), end - start)

        Scanner(feed, scan, save, on_progress=progress).run()
        run.save(save)
        deliveries.book_confirmed(run)
        _flag_if_short(run, scan)
        if stored:
            run.flag_open_problems()  # the earlier part may have set sales aside


def verify_sales(run: Run, full: bool) -> None:
    """In a dry run: by counts, reading only where they differ, or with `full` field by field."""
    with closing(Feed(run)) as feed:
        scan = Scan(_pieces(feed, first_instant(run), feed.horizon()), trust_counts=not full)
        Scanner(feed, scan, find_extras=True).run()
    for sale_id in sorted(feed.unlisted.keys() | _only_delivered(feed)):
        run.list_change(Change("sales", sale_id, sale_id, "delete"))
    for sale_id, status, winner in run.overruled:
        run.flag(
            f"Sale {sale_id} is {status} in the API, but a later webhook made it {winner}. "
            "Look it up on the platform; the API's next change settles it."
        )
    _flag_if_short(run, scan)


def _only_delivered(feed: Feed) -> set[str]:
    """Sales that no count covers, and that the API has had an hour to list. Had it listed one, that was read."""
    run = feed.run
    with run.database.read() as connection:
        ids = inventory.unconfirmed_sales(connection, run.name, when(first_instant(run)), when(feed.began - HOUR))
        ids -= {key.record_id for key in problems.open_ones(connection, run.name) if key.kind == "set_aside"}
    return {sale_id for sale_id in ids if ("sales", sale_id) not in run.compared}


def _pieces(feed: Feed, start: int, end: int) -> list[Span]:
    return [(edge, min(edge + feed.max_span, end)) for edge in range(start, end, feed.max_span)]


def _flag_if_short(run: Run, scan: Scan) -> None:
    if scan.short:
        run.flag("The API counts more sales than it lists, so some may be missing. Run it again later.")
