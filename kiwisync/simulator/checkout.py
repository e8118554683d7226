"""This module sells what a simulated Kiwify catalogue has on sale at the moment, at the catalogue's prices."""

from datetime import datetime

from kiwisync.simulator import invent
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.upstream import Payload


def is_on_sale(product: Payload, at: datetime) -> bool:
    """Return whether someone can buy the product with a single payment."""
    has_checkout = any(link["status"] == "active" and not link["is_sales_page"] for link in product["links"])
    if event := product["event_settings"]:
        has_checkout &= event["sale_start_at"] <= invent.iso(at) and _open_batch(product) is not None
    return bool(has_checkout and product["price"] and product["status"] == "active")


def check_out(kiwify: Kiwify, product: Payload, at: datetime, buyer: int, status: str | None = None) -> list[Payload]:
    """Add an order for the product, with its ticket and any bump that the buyer takes. Return the sales."""
    random, batch, now = kiwify.random, _open_batch(product), invent.iso(kiwify.clock.now())
    offer = random.choice(product["offers"][:1] * 2 + product["offers"] + [None] * 2)
    sale = kiwify.add_sale(at, product | {"price": (batch or offer or product)["price"]}, buyer=buyer, status=status)
    if offer:
        sale["product"] |= {"offer_id": offer["id"], "offer_name": offer["name"]}
    if sale["status"] in ("refunded", "chargedback") and sale["updated_at"] >= now:
        # Its refund or chargeback would lie in the future, so it stays paid. Dating those today would make a spike.
        sale |= {"status": "paid", "refunded_at": None}
    if sale["tracking"]["utm_medium"] == "paid_social":
        ads = ("video-depoimento", "video-depoimento", "carrossel", "reels-bastidores")
        sale["tracking"]["utm_content"] = random.choice(ads)
    sales = [sale]
    if sale["status"] == "paid":
        if batch:
            kiwify.store.add_participant(product | {"event_batches": [batch]}, sale)
            batch["available_tickets"] -= 1
            batch["issued_tickets"] = batch["sold_tickets"] = batch["sold_tickets"] + 1
        for bump in product["bumps"]:
            offered = kiwify.products.get(bump["link"]["product_id"])
            if offered and is_on_sale(offered, at) and random.random() < (0.3 if offered["price"] < 5000 else 0.1):
                extra = kiwify.add_sale(at, offered, status="paid", buyer=buyer)
                sales.append(extra | {"type": "bump", "parent_order_id": sale["id"], "tracking": sale["tracking"]})
    return [kiwify.sales.put(it) for it in sales]


def _open_batch(product: Payload) -> Payload | None:
    return next((batch for batch in product["event_batches"] if batch["available_tickets"]), None)
