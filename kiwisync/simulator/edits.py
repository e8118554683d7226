"""This module holds the edits that the demo's seller has made to the four catalogues over the past year."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from kiwisync.simulator import invent
from kiwisync.simulator.upstream import Upstream


def edit_catalogues(upstreams: Sequence[Upstream], now: datetime) -> Iterator[tuple[datetime, Sequence[Upstream]]]:
    """Yield the time of each round of edits and the accounts that it touches, oldest first.

    A round is made when the next item is asked for, so the caller first makes the sales that came before it. The
    first round is the starting point. The last ones leave three problems: a sold-out event, a bump for a product
    that is off sale, and a course with no checkout.
    """
    kiwify, chargefy, recurrente, selectwin = upstreams
    baking, _, english, excel, photography, bread, _, crochet, essays, pilates = kiwify.products.values()
    community, reading, box = (next(iter(it.products.values())) for it in (chargefy, recurrente, selectwin))

    def ago(days: int) -> datetime:
        return now - timedelta(days=days)

    for event, opened, sizes in ((english, 100, (80, 160)), (crochet, 60, (20, 30))):
        event["event_settings"]["sale_start_at"] = invent.iso(ago(opened))
        for batch, size in zip(event["event_batches"], sizes, strict=True):
            batch |= {"max_tickets": size, "available_tickets": size, "issued_tickets": 0, "sold_tickets": 0}
    for product, created in ((pilates, 100), (crochet, 60)):
        product["created_at"] = invent.iso(ago(created))
        for batch in product["event_batches"]:
            batch["created_at"] = batch["updated_at"] = product["created_at"]
        del kiwify.products[product["id"]]
    photography["bumps"] = [invent.bump(kiwify.random, essays)]
    baking["revenue_partners"][0]["percentage"] = 20
    yield ago(367), upstreams

    yield ago(100), [kiwify]
    kiwify.products[pilates["id"]] = pilates
    baking["bumps"].append(invent.bump(kiwify.random, excel))
    bread["price"] += 1000

    yield ago(60), [kiwify, chargefy]
    kiwify.products[crochet["id"]] = crochet
    baking["revenue_partners"][0]["percentage"] = 30
    community["prices"][0]["unit_amount"] += 1000

    yield ago(41), [kiwify]
    promotion = {"id": invent.uuid(kiwify.random), "name": "Semana do aluno", "price": 9700, "active": True}
    baking["offers"].insert(0, promotion)

    yield ago(34), [kiwify, recurrente]
    baking["offers"].remove(promotion)
    photography["offers"][1]["price"] -= 5000
    reading["prices"][0]["amount_in_cents"] += 2500

    yield ago(7), [kiwify]
    essays["status"] = "inactive"

    yield ago(3), [kiwify, selectwin]
    bread["links"][0]["status"] = "inactive"
    english["event_batches"][1]["price"] += 2000
    box["warrantyDays"] = 30
