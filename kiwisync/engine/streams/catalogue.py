"""Sync any platform's catalogue: list the products, fetch those that are due, and delete those that are gone.

A product is deleted only if a complete listing lacks it and a request for its id confirms that it is gone.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta

from kiwisync.clock import Stopped
from kiwisync.engine import reporting, writing
from kiwisync.engine.run import Run
from kiwisync.engine.streams import deletions
from kiwisync.engine.streams.options import Options
from kiwisync.engine.streams.product_reader import GONE, ProductReader, fetch_failure, note_loaded
from kiwisync.http.client import Client
from kiwisync.mapping.fields import id_of
from kiwisync.mapping.values import identifier
from kiwisync.model.problems import Problem
from kiwisync.model.records import Document, Rejected
from kiwisync.platforms.paging import Listing
from kiwisync.platforms.unmapped import describe_unmapped
from kiwisync.store import inventory
from kiwisync.store.state import accounts, positions, problems
from kiwisync.store.writing import versions

_WHOLE_CATALOGUE = "catalogue"
# New and changed products are fetched first, then those that have just left the list, then the longest unchecked.
_CHANGED, _JUST_LEFT, _IN_TURN = range(3)


def sync_catalogue(run: Run, client: Client, options: Options) -> None:
    max_age, allow_mass_delete = options.max_age, options.allow_mass_delete
    listing = run.platform.catalogue.list(client)
    run.save_identity()
    with run.job.database.read() as connection:
        asked, still_open = positions.ask_checks(connection, run.name), problems.ask_open(connection, run.name)
        was_loaded = accounts.ask_catalogue_loaded(connection, run.name)
        left_open = versions.ask_left_open(connection, run.name)
        live, checks = inventory.live_products(connection, run.name), asked()
    listed = {*listing.items, *listing.extra_products}
    is_first_load = listing.complete and not was_loaded() and not run.job.dry_run
    reader = ProductReader(run, client, listing, live, listed - checks.keys() if is_first_load else None)
    listed_at = run.job.runtime.clock.now()
    had_problems = any(key.stream == "products" for key in still_open())
    if had_problems or listing.without_id or not listing.complete:
        _note_listing(run, listing, live)

    def priority(product_id: str) -> tuple[int, float]:
        check = checks.get(product_id)
        if check is None:
            return _CHANGED, 0
        if product_id in listing.items:
            if check.list_digest not in (None, reader.digests[product_id]):
                return _CHANGED, 0
        elif check.list_digest not in (None, GONE):
            return _JUST_LEFT, check.checked_at.timestamp()
        # A check that a wrong clock has put in the future must not wait behind all the others.
        return _IN_TURN, check.checked_at.timestamp() if check.checked_at <= listed_at else 0

    def is_due(product_id: str) -> bool:
        familiar = product_id in live and product_id in listing.items and priority(product_id)[0] == _IN_TURN
        if max_age is None or not familiar:
            return True
        check = checks[product_id]
        return check.list_digest is None or not timedelta() <= run.job.runtime.clock.now() - check.checked_at < max_age

    vanished = live.keys() - listing.items.keys()

    def conclude() -> None:
        """Delete the products that are proven gone, and report what is still open."""
        if reader.to_load == set():  # There was no batch to record it with.
            with run.transaction() as connection:
                note_loaded(run, connection)
        if listing.complete and not run.job.dry_run and (deleted_by_others := left_open() - listed):
            with run.transaction() as connection:
                writing.store(run, connection, [], "api", deleted_by_others)
        if listing.complete:
            unread = vanished - reader.answered
            earlier = {key for key in unread if key in checks and checks[key].list_digest == GONE}
            if vanished or had_problems:
                _delete(run, reader.gone & vanished, len(earlier), len(unread), len(live), allow_mass_delete)
            if kept := sorted(vanished & reader.answered - reader.gone - listing.extra_products.keys()):
                names = ", ".join(kept[:10])
                run.messages.say(f"No longer listed, but kept because the API did not confirm their deletion: {names}.")
        if had_problems:  # Problems that are new in this run have been flagged already.
            reporting.flag_open(run)

    try:
        reader.read(
            sorted(filter(is_due, [*listing.items, *sorted(vanished | listing.extra_products.keys())]), key=priority)
        )
        if reader.not_found:
            removed = _removed_meanwhile(run, client, reader.not_found)
            reader.gone |= removed
            vanished |= removed & live.keys()
    except Stopped:
        _save_freshness(run, listing)
        conclude()
        raise
    conclude()


def _removed_meanwhile(run: Run, client: Client, not_found: set[str]) -> set[str]:
    """List the catalogue again, and return which of these products the seller deleted during the run.

    They were all listed but not found by id. Any that is not shown to be deleted is reported as a problem.
    """
    again = run.platform.catalogue.list(client)
    removed = not_found - again.items.keys() if again.complete else set()
    with run.transaction() as connection:
        reason = "it is listed, but not found by its id."
        reporting.report(
            run, connection, [fetch_failure(product_id, reason) for product_id in sorted(not_found - removed)]
        )
    return removed


def backfill_ids(run: Run, client: Client, given: Sequence[str]) -> None:
    """Fetch these products again. None is deleted, because that needs a complete listing."""
    try:
        _read_ids(run, client, given)
    except Stopped:
        run.messages.flag("Stopped before all the ids were read. No other run resumes it, so run this one again.")


def _read_ids(run: Run, client: Client, given: Sequence[str]) -> None:
    run.platform.catalogue.ping(client)
    run.save_identity()
    located = run.platform.catalogue.locate(client, list(dict.fromkeys(map(identifier, given))))
    with run.job.database.read() as connection:
        reader = ProductReader(run, client, located, inventory.live_products(connection, run.name))
    reader.read(list(located.extra_products))
    present = located.extra_products.keys() - reader.gone - reader.not_found
    found = {key for product_id in present for key in (product_id, *located.extra_products[product_id])}
    if unknown := [item for item in given if identifier(item) not in found]:
        run.messages.flag(f"Not found in the account {run.name}: {', '.join(unknown)}. Check the ids and the account.")


def _note_listing(run: Run, listing: Listing, live: Iterable[str]) -> None:
    """Report an incomplete listing and items without an id, or close the problems that a complete one resolves."""
    nameless = [Rejected(None, "a list item has no id", Document("product", item)) for item in listing.without_id]
    present = {*listing.items, *listing.extra_products, *live, _WHOLE_CATALOGUE}
    with run.transaction() as connection:
        if listing.complete:
            reporting.close(
                run,
                connection,
                lambda key, origin: (
                    (key.stream, origin) == ("products", "api")
                    and (key.kind == "incomplete_listing" or key.record_id not in present)
                ),
            )
        else:
            message = "The product list was incomplete, so a new product may be missing. No product was deleted."
            reporting.report(run, connection, [Problem("products", _WHOLE_CATALOGUE, "incomplete_listing", message)])
        if nameless:
            writing.store(run, connection, nameless, "api")


def _delete(run: Run, gone: set[str], proven_earlier: int, unread: int, live: int, allowed: bool) -> None:
    """Delete the products that are gone, unless they are so many that --allow-mass-delete is needed."""

    def is_mass(number: int) -> bool:
        return not allowed and deletions.is_mass(number, live)

    proven = len(gone) + proven_earlier
    if is_mass(len(gone) + unread) and not is_mass(proven):
        return  # The run stopped before it was known whether this is a mass deletion.
    with run.transaction() as connection:
        if is_mass(proven):
            reporting.report(run, connection, [deletions.withheld("products", _WHOLE_CATALOGUE, proven, live)])
        else:
            writing.store(run, connection, [], "api", gone)
            settled = {_WHOLE_CATALOGUE, *gone}
            reporting.close(run, connection, lambda key, origin: key.stream == "products" and key.record_id in settled)


def _save_freshness(run: Run, listing: Listing) -> None:
    """Save when the longest unchecked product was fetched, so that `status` can judge runs that always stop early."""
    if run.job.dry_run or not (listing.complete and listing.items):
        return
    with run.transaction() as connection:
        checks = positions.ask_checks(connection, run.name)()
        if listing.items.keys() <= checks.keys():
            oldest = min(checks[product_id].checked_at for product_id in listing.items)
            positions.save_freshness(connection, run.name, "products", oldest)


def probe(run: Run, client: Client) -> Iterator[str]:
    """Yield notes for `check` on the API's rate-limit headers, and on product fields that have no column."""
    reply = run.platform.catalogue.ping(client)
    limits = [
        f"{name}: {value[:40]}" for name, value in reply.headers.items() if re.search("ratelimit|retry-after", name)
    ]
    yield f"rate-limit headers: {', '.join(limits) or 'none'}"
    items = reply.body["data"] if isinstance(reply.body, dict) else reply.body
    if run.platform.unmapped and items and (product_id := id_of(items[0])):
        detail = run.platform.catalogue.fetch(client, product_id, items[0], set())
        yield describe_unmapped(run.platform.unmapped(detail) if detail else ())
