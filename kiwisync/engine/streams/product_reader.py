"""Fetch products by id and write them in batches. `catalogue.py` decides which to fetch, and which to delete."""

from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.engine import isolation, reporting, writing
from kiwisync.engine.run import Mapped, Run
from kiwisync.errors import PlatformError, RefusedError, UnavailableError
from kiwisync.http.client import Client
from kiwisync.http.parallel import fetch_all
from kiwisync.mapping.fields import id_of
from kiwisync.model.problems import Problem
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms.paging import Listing
from kiwisync.store.state import accounts, positions

_BATCH = 200
# Each fetch saves a digest of the product's list item, or this word if the product was gone. A failed fetch saves
# None, so that --max-age does not skip the product next time.
GONE = "gone"


@dataclass(frozen=True)
class _Failed:
    reason: str


def note_loaded(run: Run, connection: sa.Connection) -> None:
    accounts.change(connection, run.name, catalogue_loaded_at=run.now())


def fetch_failure(product_id: str, reason: str) -> Problem:
    return Problem("products", product_id, "fetch_failed", f"Could not read {product_id}: {reason}")


class ProductReader:
    """This fetches products by id, writes them in batches, and remembers which were missing."""

    def __init__(
        self, run: Run, client: Client, listing: Listing, live: dict[str, set[str]], to_load: set[str] | None = None
    ) -> None:
        self._run, self._client, self._listing, self._live = run, client, listing, live
        self.to_load = to_load
        """The account's first load ends once these products have been tried. It is None outside of that load."""
        self.digests = {product_id: jsontext.digest(item) for product_id, item in listing.items.items()}
        self.gone: set[str] = set()
        """These products were neither listed nor found by id."""
        self.not_found: set[str] = set()
        """These products were listed, but not found by id."""
        self.answered: set[str] = set()
        self._last_fetched: str | None = None
        self._queue: Sequence[str] = ()

    def read(self, ids: Sequence[str]) -> None:
        self._queue = ids
        self._run.progress(0, len(ids))
        with fetch_all(self._client, self._fetch, ids, _BATCH) as batches:
            for batch in batches:
                self._write(batch)
                self._run.progress(len(self.answered), len(ids))

    def _document(self, client: Client, product_id: str) -> Document | None:
        listed = self._listing.items.get(product_id)
        price_ids = {*self._live.get(product_id, ()), *self._listing.extra_products.get(product_id, ())}
        return self._run.platform.catalogue.fetch(client, product_id, listed, price_ids)

    def _fetch(self, product_id: str) -> Mapped | _Failed | None:
        """Return a product's records, the reason why it could not be fetched, or None if the API does not have it."""
        self._client.halt.check()
        try:
            document = self._document(self._client, product_id)
        except RefusedError as error:
            return _Failed(str(error))
        except UnavailableError as error:
            self._require_api_up(product_id, error)
            return _Failed(str(error))
        if document is None:
            return None
        self._last_fetched = product_id
        if id_of(document.payload) != product_id:
            return [Rejected(product_id, "the reply does not carry the id that was asked for", document)]
        return self._run.map(document)

    def _require_api_up(self, failing: str, error: UnavailableError) -> None:
        """Raise PlatformError if other requests fail too. If they work, the fault lies with this one product."""
        client = self._client.impatient()
        others = [item for item in (self._last_fetched, *reversed(self._queue[-3:])) if item and item != failing]
        try:
            self._run.platform.catalogue.ping(client)
            if len(self._queue) <= 3:
                return
            for other in others:
                try:
                    self._document(client, other)
                except UnavailableError:
                    continue
                except RefusedError:
                    pass
                return
        except UnavailableError:
            pass
        raise PlatformError(f"The API is down. {error}")

    def _write(self, batch: list[tuple[str, Mapped | _Failed | None]]) -> None:
        run = self._run
        mapped: list[Record | Rejected] = []
        failures: list[Problem] = []
        read: dict[str, Record | Rejected] = {}
        checked: dict[str, str | None] = {}
        for product_id, result in batch:
            checked[product_id] = GONE if result is None else None
            if result is None and product_id in self._listing.items:
                checked[product_id] = None
                self.not_found.add(product_id)
            elif result is None:
                self.gone.add(product_id)
            elif isinstance(result, _Failed):
                failures.append(fetch_failure(product_id, result.reason))
            else:
                mapped += result
                read[product_id] = result[0]

        left = None if self.to_load is None else self.to_load - checked.keys()

        def work(connection: sa.Connection) -> None:
            sound = {key: self.digests.get(key) for key, it in read.items() if not writing.is_unstorable(run, it)}
            writing.store(run, connection, mapped, "api")
            reporting.report(run, connection, failures)
            if not run.job.dry_run:
                positions.save_checks(connection, run.name, checked | sound, run.job.runtime.clock.now())
            if left == set():
                note_loaded(run, connection)

        isolation.transact(run, work)
        self.to_load = left or None
        self.answered.update(checked)
