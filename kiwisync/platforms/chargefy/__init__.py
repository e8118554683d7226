"""This package connects Chargefy: its catalogue, sales, subscriptions and webhooks."""

from typing import Any

from kiwisync.http.window import Limit
from kiwisync.platforms.base import Platform, Question, Setup
from kiwisync.platforms.chargefy import api, catalogue, privacy, sales, sales_stream, subscriptions, webhooks


def _recognise(payload: dict[str, Any]) -> str | None:
    kind = payload.get("object")
    if kind == "event":  # Other platforms have events too, but none that names an organization beside `livemode`.
        return "webhook" if {"livemode", "organization"} <= payload.keys() else None
    if kind in (*sales.OBJECTS, "subscription"):
        return str(kind) if "livemode" in payload and "created_at" in payload else None
    return catalogue.recognise(payload)


CHARGEFY = Platform(
    name="chargefy",
    base_url="https://api.chargefy.io/v1",
    # Evenly paced, this is 20 requests in 10 seconds: half of the shorter limit of 40.
    requests_per_minute=120,
    shorter_limits=(Limit(40, 10),),
    required=("api_key",),
    optional=("organization", "sales_since"),
    setup=Setup(
        "Copy an API key from Chargefy's dashboard. Use a live key, because a test key reads only test data.",
        (
            Question("api_key", "API key", is_secret=True),
            Question("organization", "Organization id (only for a platform key)"),
        ),
    ),
    auth=api.auth,
    catalogue=catalogue.CATALOGUE,
    recognise=_recognise,
    mappers={**catalogue.MAPPERS, **sales.MAPPERS, "subscription": subscriptions.map_subscription},
    streams=(sales_stream.SALES, subscriptions.SUBSCRIPTIONS),
    webhooks=webhooks.WEBHOOKS,
    personal_fields=privacy.PERSONAL_FIELDS,
    without_secrets=privacy.without_secrets,
    gives_net=False,
)
