"""Put a sale together from its payment intent and the objects that the intent only names."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from itertools import islice
from typing import Any

from kiwisync.errors import RefusedError, ScopeError
from kiwisync.http.client import Client
from kiwisync.mapping.fields import id_of
from kiwisync.model.records import Document
from kiwisync.platforms.chargefy import api
from kiwisync.platforms.chargefy.api import Payload
from kiwisync.platforms.chargefy.sales import created_at, inner, is_test

WITH_CHARGE = {"expand[]": "latest_charge"}
_KEPT = 2000


class Lookup:
    """This finds invoices or customers for a list that is read from the newest down, by reading theirs alongside.

    Most are made at about the time of their sale, so a page of sales needs about a page of them. The rest are
    fetched by id.
    """

    def __init__(self, client: Client, collection: str, after: str | None = None) -> None:
        self._client, self._collection = client, collection
        self._pages = api.pages(client, f"/{collection}", after=after)
        self._known: dict[str, Payload | None] = {}
        self._reached: datetime | None = None
        self._last = self.resume_after = after
        """A new look-up that starts here reads the last page again, part of which may be still to use."""

    def find(self, ids: Iterable[str | None], oldest: datetime | None) -> dict[str, Payload]:
        """Return those of the objects that exist. `oldest` is the creation time of the oldest row that names one."""
        wanted = set(filter(None, ids))
        found = {key: self._known[key] for key in wanted & self._known.keys()}
        # No more pages are read than fetching by id would take requests.
        for _ in range(len(wanted) - len(found) - 1):
            is_past = self._reached and oldest and self._reached < oldest
            if is_past or len(found) == len(wanted) or not (page := self._next_page()):
                break
            found |= {key: item for key, item in page.items() if key in wanted}
        found |= {key: api.find(self._client, self._collection, key) for key in sorted(wanted - found.keys())}
        self._remember(found)
        return {key: item for key, item in found.items() if item}

    def _next_page(self) -> dict[str, Payload]:
        try:
            items = next(self._pages, [])
        except RefusedError:  # A saved cursor may have been deleted since. Fetching by id still works.
            items, self.resume_after = [], None
        page = {key: item for item in items if (key := id_of(item))}
        if page:
            self.resume_after, self._last, self._reached = self._last, api.last_id(items), created_at(items[-1])
            self._remember(page)
        return page

    def _remember(self, found: Mapping[str, Payload | None]) -> None:
        self._known |= found
        for key in list(islice(self._known, max(0, len(self._known) - _KEPT))):
            del self._known[key]


class Assembler:
    def __init__(
        self, client: Client, disputes: Mapping[str, str], cursors: Iterable[str | None] = (None, None)
    ) -> None:
        """`disputes` has the id of each dispute that an event has named, by the id of its sale."""
        self._client, self._disputes, self._can_list_disputes = client, disputes, True
        self._invoices, self._customers = map(Lookup, (client, client), ("invoices", "customers"), cursors)

    @property
    def cursors(self) -> list[str | None]:
        return [self._invoices.resume_after, self._customers.resume_after]

    def fetch(self, sale_id: str) -> list[Document]:
        intent = api.find(self._client, "payment-intents", sale_id, WITH_CHARGE)
        return self.sales([intent] if intent else [])

    def sales(self, listed: list[Any]) -> list[Document]:
        """Return these payment intents as whole sales, without those of test mode."""
        intents = [item for item in listed if isinstance(item, dict) and not is_test(item)]
        oldest = min(filter(None, map(created_at, intents)), default=None)
        invoices = self._invoices.find((id_of(it, "invoice") for it in intents), oldest)
        intents = [_with(it, "invoice", invoices) for it in intents]
        anonymous = [not inner(it, "invoice").get("customer_email") for it in intents]
        pairs = list(zip(intents, anonymous, strict=True))
        customers = self._customers.find((id_of(it, "customer") for it, needs in pairs if needs), oldest)
        whole = [self._with_charge(_with(it, "customer", customers) if needs else it) for it, needs in pairs]
        return [Document("sale", item) for item in (*whole, *(it for it in listed if not isinstance(it, dict)))]

    def _with_charge(self, intent: Payload) -> Payload:
        """Add whatever the reply left out of the charge, and the dispute if there is one."""
        client, charge = self._client, inner(intent, "latest_charge")
        if charge_id := id_of(intent, "latest_charge"):
            charge = api.find(client, "charges", charge_id) or {}
        refunds = inner(charge, "refunds")
        if refunds.get("has_more") or (charge.get("amount_refunded") and not refunds.get("data")):
            charge = charge | {"refunds": api.whole_list(client, refunds, "/refunds", {"charge": str(id_of(charge))})}
        sale_id, dispute = id_of(intent) or "", None
        if sale_id in self._disputes:
            dispute = api.find(client, "disputes", self._disputes[sale_id])
        elif charge.get("disputed") and self._can_list_disputes:
            listed = list_disputes(client, sale_id)
            self._can_list_disputes = listed is not None
            dispute = next((item for item in listed or () if id_of(item, "payment_intent") == sale_id), None)
        return intent | {key: part for key, part in (("latest_charge", charge), ("dispute", dispute)) if part}


def list_disputes(client: Client, sale_id: str | None = None) -> list[Any] | None:
    """Return the newest disputes, or None if they cannot be listed. The list and its filter are undocumented."""
    try:
        return next(api.pages(client, "/disputes", {"payment_intent": sale_id} if sale_id else {}))
    except (RefusedError, ScopeError):
        return None


def _with(intent: Payload, key: str, found: Mapping[str, Payload]) -> Payload:
    part = found.get(id_of(intent, key) or "")
    return intent | {key: part} if part else intent
