"""Read a period of sales again, or compare it with the database. Neither moves the watermarks of `sync`."""

from collections.abc import Iterable, Iterator
from contextlib import closing

import msgspec

from kiwisync.platforms.kiwify.sales_stream.driver import Driver
from kiwisync.platforms.kiwify.sales_stream.fetcher import SalesFetcher, ms, when
from kiwisync.platforms.kiwify.sales_stream.plan.position import Scan
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, PlanContext, RunLimits, Span
from kiwisync.platforms.kiwify.sales_stream.plan.scan import read
from kiwisync.platforms.streams import Batch, Reading

BACKFILL = "sales:backfill:"
_RESUME_WITHIN = 72 * HOUR


class _Checkpoint(msgspec.Struct):
    """This is the saved progress of a backfill, from which an interrupted one resumes."""

    began: int
    scan: Scan


def backfill_sales(reading: Reading) -> Iterator[Batch]:
    """Read every sale of a period. A backfill of the same period that was interrupted goes on where it stopped."""
    fetcher, until = SalesFetcher(reading), reading.until
    limits, context = fetcher.limits, PlanContext(fetcher.limits)
    start, end = fetcher.first, min(ms(until), limits.horizon) if until else limits.horizon
    name = f"{BACKFILL}{when(start).isoformat()} to {until.isoformat() if until else 'now'}"
    stored = None if reading.dry_run else reading.stored.state().get(name)
    scan = Scan(_pieces(limits, start, end))
    if stored and limits.began - (earlier := msgspec.json.decode(stored, type=_Checkpoint)).began < _RESUME_WITHIN:
        reading.say("Resumed the backfill of this period that was interrupted.")
        # The sales made since the interrupted backfill began are read last.
        scan = earlier.scan
        scan.pieces[:0] = _pieces(limits, max(start, earlier.began), end)

    def progress() -> None:
        for low, high in scan.pieces[-1:]:
            reading.progress(round(end - high + context.done * (high - low)), end - start)

    with closing(Driver(reading, fetcher, progress).drive([read(context, scan)])) as batches:
        for sales in batches:
            checkpoint = msgspec.json.encode(_Checkpoint(limits.began, scan)).decode()
            yield Batch(sales, {name: checkpoint if scan.pieces else None})
    _flag_if_short(reading, [scan])


def verify_sales(reading: Reading) -> Iterator[Batch]:
    """Compare the API's counts with ours, and read sales only where they differ. With `--full`, read them all."""
    fetcher = SalesFetcher(reading)
    pieces = _pieces(fetcher.limits, fetcher.first, fetcher.limits.horizon)
    scans = [(PlanContext(fetcher.limits), Scan([piece], trust_counts=not reading.full)) for piece in reversed(pieces)]
    plans = (read(context, scan, find_unlisted=True) for context, scan in scans)
    with closing(Driver(reading, fetcher).drive(plans)) as batches:
        yield from map(Batch, batches)
    yield Batch(unlisted=sorted(sale_id for context, _ in scans for sale_id in context.unlisted))
    _flag_if_short(reading, (scan for _, scan in scans))


def _pieces(limits: RunLimits, start: int, end: int) -> list[Span]:
    """Cut a period into spans that are short enough for one query, oldest first."""
    return [(edge, min(edge + limits.max_span, end)) for edge in range(start, end, limits.max_span)]


def _flag_if_short(reading: Reading, scans: Iterable[Scan]) -> None:
    if any(scan.short for scan in scans):
        reading.flag("The API counts more sales than it lists, so some may be missing. Run it again later.")
