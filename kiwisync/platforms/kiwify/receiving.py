"""Kiwify's two webhook routes: one for its own deliveries, and one for those that a relay service has normalised."""

from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Document
from kiwisync.platforms.kiwify import deliveries, normalized, webhooks
from kiwisync.platforms.webhooks import Contents, Route, Webhooks


def _read(delivery: Document) -> Contents:
    return webhooks.contents(delivery) if delivery.kind == "webhook" else normalized.contents(delivery)


def _subscription_event(delivery: Document) -> SubscriptionEvent | None:
    return webhooks.event(delivery.payload) if delivery.kind == "webhook" else normalized.event(delivery.payload)


# Kiwify gives a delivery no id, so a repeat is known by its body.
WEBHOOKS = Webhooks(
    routes=(
        Route(deliveries.is_signed, setting="webhook_token"),
        Route(deliveries.has_token, setting="normalized_token", kind="normalized", suffix="/normalized"),
    ),
    read=_read,
    strip_wrapper=deliveries.unwrap,
    subscription_event=_subscription_event,
    resend_advice="Resend what was missed in Kiwify: Apps > Webhooks > Ver logs.",
    setup_advice="Create one at Apps > Webhooks, for all products and events",
)
