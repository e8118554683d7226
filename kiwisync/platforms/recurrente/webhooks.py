"""Say what each of Recurrente's webhook deliveries contains. Svix signs and sends them."""

import re
from typing import Any

from kiwisync.mapping.fields import id_of, require_id
from kiwisync.model.records import Document
from kiwisync.platforms import standard_webhooks
from kiwisync.platforms.recurrente import api, sales
from kiwisync.platforms.webhooks import Contents, Route, Webhooks

_EVENT = re.compile(r"(\w+_)?intent\.\w+|(refund|dispute)\.(create|update)")


def recognise(payload: dict[str, Any]) -> bool:
    event = str(payload.get("event_type"))
    is_of_a_subscription = event.startswith("subscription.") and str(payload.get("id")).startswith("su_")
    return is_of_a_subscription or _EVENT.fullmatch(event) is not None


def _read(delivery: Document) -> Contents:
    payload = delivery.payload
    event = payload.get("event_type")
    subject = str(event).partition(".")[0]
    if api.is_test(payload):
        return Contents(event, is_test=True)
    if subject == "intent" and sales.is_sale(payload):
        documents = [Document("intent_event", payload)]
        return Contents(event, documents, sale_id=id_of(payload), subscription_id=id_of(payload.get("subscription")))
    if subject in ("refund", "dispute"):
        return Contents(event, [Document("refund", payload)], sale_id=id_of(payload.get("intentable")))
    if subject == "subscription":  # The body has no status.
        key = require_id(payload)
        return Contents(event, reread={"subscriptions": [key]}, subscription_id=key)
    # What is left of `intent` is outgoing payments. Older accounts get each payment again, as `payment_intent` or such.
    return Contents(event, is_ignored=subject == "intent" or subject.endswith("_intent"))


WEBHOOKS = Webhooks(
    routes=(Route(standard_webhooks.verifier("svix")),),
    read=_read,
    id_header="svix-id",
    resend_advice="Resend what was missed from Recurrente's dashboard, because refunds come in no other way.",
    setup_advice="Create one in Recurrente's dashboard",
)
