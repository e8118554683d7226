"""Read Chargefy's webhooks. Each holds a snapshot of one object, so the whole sale is also read again from the API."""

from kiwisync.mapping.fields import id_of
from kiwisync.model.records import Document
from kiwisync.platforms import standard_webhooks
from kiwisync.platforms.chargefy import sales
from kiwisync.platforms.webhooks import Contents, Route, Webhooks

_WITHOUT_SALES = ("checkout", "invoice", "customer", "product", "price")


def _read(delivery: Document) -> Contents:
    event = delivery.payload
    name, snapshot = event.get("type"), sales.inner(sales.inner(event, "data"), "object")
    kind, sale_id = snapshot.get("object"), sales.sale_id_of(snapshot)
    subscription_id = id_of(snapshot, "id" if kind == "subscription" else "subscription")
    reread = {stream: [key] for stream, key in (("sales", sale_id), ("subscriptions", subscription_id)) if key}
    documents = [Document("delivered_intent" if kind == "payment_intent" else str(kind), snapshot)] if sale_id else []
    return Contents(
        name,
        documents + sales.payment_in(event),
        reread,
        sale_id,
        subscription_id,
        is_ignored=str(name).partition(".")[0] in _WITHOUT_SALES,
        is_test=sales.is_test(event),
    )


WEBHOOKS = Webhooks(
    routes=(Route(standard_webhooks.verifier("webhook")),),
    read=_read,
    id_field="id",
    resend_advice="The next sync finds what was missed in Chargefy's list of events.",
    setup_advice="Create one in Chargefy's dashboard, for each payment, charge, refund, invoice and subscription event",
)
