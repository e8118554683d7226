"""Check the signature of Selectwin's deliveries, and say what each one contains."""

import hmac
from typing import Any

from kiwisync.mapping.fields import require_id
from kiwisync.mapping.personal import KEPT_KEY
from kiwisync.model.records import Document
from kiwisync.platforms.webhooks import Contents, Request, Route, Webhooks


def is_signed(request: Request, secret: str) -> bool:
    """Check the newer signature, which also covers a time, or the older one if that is all that the request has.

    Any age is accepted, because a retry may keep its first time. A repeat is known by its id and changes nothing.
    """
    if header := request.headers.get("x-selectwin-signature-v1"):
        parts = dict(part.strip().split("=", 1) for part in header.split(","))
        given, signed = parts["v1"], f"{parts['t']}.".encode() + request.body
    else:
        given, signed = request.headers["x-selectwin-signature"].removeprefix("sha256="), request.body
    return hmac.compare_digest(hmac.new(secret.encode(), signed, "sha256").hexdigest().encode(), given.encode())


def is_delivery(payload: dict[str, Any]) -> bool:
    return str(payload.get("id")).startswith("wbh_") and "payload" in payload


def read(delivery: Document) -> Contents:
    body = delivery.payload
    if not isinstance(event := body.get("type"), str):
        return Contents(None)
    resource = event.partition(".")[0]
    if resource not in ("transaction", "subscription"):
        return Contents(event, is_ignored=event == "webhook.ping")
    subject: Any = body["payload"].get("object") if isinstance(body.get("payload"), dict) else None
    subject_id = require_id(subject, label="payload.object")
    if resource == "subscription":
        return Contents(event, reread={"subscriptions": [subject_id]}, subscription_id=subject_id)
    # The sale of a sub-account may not be this account's, which only the API can tell.
    if body.get("account") or "payment" not in subject:
        return Contents(event, reread={"sales": [subject_id]}, sale_id=subject_id)
    kept = {KEPT_KEY: body[KEPT_KEY]} if KEPT_KEY in body else {}
    return Contents(event, [Document("delivered-transaction", subject | kept)], sale_id=subject_id)


WEBHOOKS = Webhooks(routes=(Route(is_signed),), read=read, id_field="id")
