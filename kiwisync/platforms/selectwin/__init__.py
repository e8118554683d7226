"""This package connects Selectwin: its catalogue, its sales, its subscriptions and its webhooks."""

from typing import Any

from kiwisync.platforms.base import Platform, Question, Setup
from kiwisync.platforms.selectwin import api, catalogue, sales, sales_stream, subscriptions, webhooks
from kiwisync.platforms.selectwin.customers import PERSONAL_FIELDS


def _recognise(payload: dict[str, Any]) -> str | None:
    if webhooks.is_delivery(payload):
        return "webhook"
    if sales.is_transaction(payload):
        return "transaction"
    return "subscription" if subscriptions.is_subscription(payload) else catalogue.recognise(payload)


SELECTWIN = Platform(
    name="selectwin",
    base_url="https://api.selectwin.io/v1",
    requests_per_minute=60,  # No rate limit is published.
    required=("api_key",),
    optional=("account", "sales_since"),
    setup=Setup(
        "Copy an API key from Selectwin's dashboard. Use a live key, because a test key reads only test data.",
        (Question("api_key", "API key", is_secret=True), Question("account", "Account id (only for a sub-account)")),
    ),
    auth=api.auth,
    wait_in_body=api.wait_in_body,
    catalogue=catalogue.CATALOGUE,
    recognise=_recognise,
    mappers={**catalogue.MAPPERS, **sales.MAPPERS, "subscription": subscriptions.map_subscription},
    streams=(sales_stream.SALES, subscriptions.SUBSCRIPTIONS),
    webhooks=webhooks.WEBHOOKS,
    personal_fields=PERSONAL_FIELDS,
)
