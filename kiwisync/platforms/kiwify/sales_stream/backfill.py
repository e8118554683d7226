"""Re-read a period of sales, or compare it with the database. Neither moves the position of `sync`."""

from collections.abc import Iterable, Iterator
from contextlib import closing

import msgspec

from kiwisync.platforms.kiwify.sales_stream.driver import Driver
from kiwisync.platforms.kiwify.sales_stream.plan.position import Scan
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, Inquiry, Span, Terms
from kiwisync.platforms.kiwify.sales_stream.plan.scan import read
from kiwisync.platforms.kiwify.sales_stream.source import Source, ms, when
from kiwisync.platforms.streams import Batch, Reading

BACKFILL = "sales:backfill:"
_RESUME_WITHIN = 72 * HOUR


class _Checkpoint(msgspec.Struct):
    began: int
    scan: Scan


def backfill_sales(reading: Reading) -> Iterator[Batch]:
    """Read every sale of a period. A backfill of the same period that was interrupted goes on where it stopped."""
    source, until = Source(reading), reading.until
    terms, inquiry = source.terms, Inquiry(source.terms)
    start, end = source.first, min(ms(until), terms.horizon) if until else terms.horizon
    name = f"{BACKFILL}{when(start).isoformat()} to {until.isoformat() if until else 'now'}"
    stored = None if reading.dry_run else reading.stored.state().get(name)
    scan = Scan(_pieces(terms, start, end))
    if stored and terms.began - (earlier := msgspec.json.decode(stored, type=_Checkpoint)).began < _RESUME_WITHIN:
        reading.say("Went on with the backfill of this period that was interrupted.")
        # The sales made since then are read last.
        scan = earlier.scan
        scan.pieces[:0] = _pieces(terms, max(start, earlier.began), end)

    def progress() -> None:
        for low, high in scan.pieces[-1:]:
            reading.progress(round(end - high + inquiry.done * (high - low)), end - start)

    with closing(Driver(reading, source, progress).drive([read(inquiry, scan)])) as batches:
        for sales in batches:
            checkpoint = msgspec.json.encode(_Checkpoint(terms.began, scan)).decode()
            yield Batch(sales, {name: checkpoint if scan.pieces else None})
    _flag_if_short(reading, [scan])


def verify_sales(reading: Reading) -> Iterator[Batch]:
    """Compare the counts, and read the sales only where those differ. With `--full`, read them all."""
    source = Source(reading)
    pieces = _pieces(source.terms, source.first, source.terms.horizon)
    scans = [(Inquiry(source.terms), Scan([piece], trust_counts=not reading.full)) for piece in reversed(pieces)]
    plans = (read(inquiry, scan, find_unlisted=True) for inquiry, scan in scans)
    with closing(Driver(reading, source).drive(plans)) as batches:
        yield from map(Batch, batches)
    yield Batch(unlisted=sorted(sale_id for inquiry, _ in scans for sale_id in inquiry.unlisted))
    _flag_if_short(reading, (scan for _, scan in scans))


def _pieces(terms: Terms, start: int, end: int) -> list[Span]:
    return [(edge, min(edge + terms.max_span, end)) for edge in range(start, end, terms.max_span)]


def _flag_if_short(reading: Reading, scans: Iterable[Scan]) -> None:
    if any(scan.short for scan in scans):
        reading.flag("The API counts more sales than it lists, so some may be missing. Run it again later.")
