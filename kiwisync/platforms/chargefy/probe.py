"""For `check`, find out how the account behaves where Chargefy's documents are silent."""

from collections.abc import Iterator
from datetime import timedelta

from kiwisync.errors import RefusedError
from kiwisync.http.client import Client
from kiwisync.mapping.fields import id_of
from kiwisync.platforms.chargefy import api, assembly, events, sales
from kiwisync.platforms.streams import Reading


def probe(reading: Reading) -> Iterator[str]:
    client = reading.client
    newest = api.get(client, "/payment-intents", {"limit": 1}).body["data"]
    api.get(client, "/events", {"limit": 1})
    if not newest:
        return
    if sales.is_test(newest[0]):
        yield "This key reads test data, which is left out. Use a live key."
        return
    for route in ("/invoices", "/customers"):
        api.get(client, route, {"limit": 1})
    later = events.stamp((sales.created_at(newest[0]) or reading.now) + timedelta(days=1))
    try:
        listed = api.get(client, "/payment-intents", {"limit": 1, "created_at[gte]": later}).body["data"]
        verb = "ignores" if id_of(newest[0]) in map(id_of, listed) else "obeys"
    except RefusedError:
        verb = "refuses"
    yield f"The list of sales {verb} a filter by creation time. kiwisync does not depend on it."
    yield from _disputes(client)


def _disputes(client: Client) -> Iterator[str]:
    if (listed := assembly.list_disputes(client)) is None:
        yield "Disputes cannot be listed, so one that ended before the first sync may stay `disputed`."
        return
    yield "Disputes can be listed."
    closed = {str(item.get("status")): item for item in listed if isinstance(item, dict) and item.get("closed_at")}
    if unknown := sorted(closed.keys() - sales.DISPUTE_OUTCOMES.keys()):
        yield f"Some disputes ended as {', '.join(unknown)}, which kiwisync does not know. Look up who won them."
    if charge := (charge_id := id_of(closed.get("won"), "charge")) and api.find(client, "charges", charge_id):
        yield f"A charge is {'still' if charge.get('disputed') else 'no longer'} marked as disputed after a win."
