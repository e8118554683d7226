"""This package connects Recurrente: its catalogue, sales, subscriptions and webhooks."""

from typing import Any

from kiwisync.mapping.personal import PersonalFields
from kiwisync.platforms.base import Platform, Question, Setup
from kiwisync.platforms.recurrente import api, catalogue, sales, sales_stream, subscriptions, webhooks

_DOCUMENTS = {"nit", "tax_id"}
_NAMES = {"full_name", "customer_name", "tax_name"}
_EMAILS = {"email", "customer_email"}
_OF_A_BUYER = {"customer", "customer_id", "subscriber", "phone_number", "address", "last4", "tax_invoice_url"}
_PERSONAL_FIELDS = PersonalFields(
    anywhere={"customer_email", *_OF_A_BUYER, *_NAMES, *_DOCUMENTS},
    of_a_person={"email"},
    emails=_EMAILS,
    identifying={"phone_number", *_EMAILS, *_NAMES, *_DOCUMENTS},
    phones={"phone_number"},
    documents=_DOCUMENTS,
    never_masked={"product", "products"},
)


def _recognise(payload: dict[str, Any]) -> str | None:
    if "event_type" in payload:
        return "webhook" if webhooks.recognise(payload) else None
    if sales.recognise(payload):
        return "intent"
    return "subscription" if subscriptions.recognise(payload) else catalogue.recognise(payload)


RECURRENTE = Platform(
    name="recurrente",
    base_url="https://app.recurrente.com/api",
    requests_per_minute=60,  # No rate limit is published.
    required=("secret_key",),
    optional=("public_key", "sales_since"),
    setup=Setup(
        "Copy the secret API key from your Recurrente account.",
        (Question("secret_key", "Secret key", is_secret=True), Question("public_key", "Public key (optional)")),
    ),
    auth=api.auth,
    catalogue=catalogue.CATALOGUE,
    recognise=_recognise,
    mappers={**catalogue.MAPPERS, **sales.MAPPERS, "subscription": subscriptions.map_subscription},
    streams=(sales_stream.SALES, subscriptions.SUBSCRIPTIONS),
    webhooks=webhooks.WEBHOOKS,
    personal_fields=_PERSONAL_FIELDS,
    refunds_only_by_webhook=True,
)
