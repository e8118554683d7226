"""Say where Chargefy's payloads hold personal data, and take out the secret with which a buyer's browser pays."""

import re
from collections.abc import Iterator
from typing import Any

from kiwisync.mapping.personal import PersonalFields
from kiwisync.model.records import Document

_DETAILS = ("name", "email", "phone", "document", "document_type", "billing_name", "billing_address", "address")
PERSONAL_FIELDS = PersonalFields(
    anywhere={
        *("customer", "customer_details", "billing_details", "shipping", "instructions_email", "evidence"),
        *(f"customer_{name}" for name in _DETAILS),
        *("last4", "exp_month", "exp_year", "next_action", "destination_details", "previous_attributes"),
        *("receipt_url", "hosted_invoice_url", "invoice_pdf", "invoice_pdf_url"),
    },
    of_a_person=set(_DETAILS),
    nested={("payment_method_details", "pix"), ("payment_method_details", "boleto")},
    emails={"email", "customer_email"},
    identifying={f"{prefix}{name}" for prefix in ("", "customer_") for name in ("name", "email", "phone", "document")},
    phones={"phone", "customer_phone"},
    documents={"document", "customer_document"},
    never_masked={"object", "payment_intent", "subscription", "product", "price", "interval", "number"},
)

_KEY = "client_secret"
_REMOVED = "[removed]"
# The name may be a parameter of a URL, which may itself be percent-encoded, or a key in JSON that was sent as text.
_NAMED = re.compile(r"""(client(?:_|%5F)?secret(?:=|%(?:25)*3D|\\*["']\s*:\s*\\*["']))[^&#\s"'\\]+""", re.IGNORECASE)
_BARE = re.compile(r"(?:pi|seti|cs)_[A-Za-z0-9]+_secret_[\w-]+")
# Anything shorter is no real secret, and masking it would damage other fields.
_SHORTEST = 8


def without_secrets(document: Document) -> Document:
    """Drop each `client_secret`, and mask it in every text into which it was copied."""
    return Document(document.kind, _without(document.payload, set(_secrets(document.payload))))


def _secrets(value: Any) -> Iterator[str]:
    for key, item in value.items() if type(value) is dict else enumerate(value) if type(value) is list else ():
        if type(item) is dict or type(item) is list:
            yield from _secrets(item)
        elif type(key) is str and key.endswith(_KEY) and isinstance(item, str) and len(item) >= _SHORTEST:
            yield item


def _without(value: Any, secrets: set[str]) -> Any:
    if isinstance(value, str):
        for secret in secrets:
            value = value.replace(secret, _REMOVED)
        return _BARE.sub(_REMOVED, _NAMED.sub(rf"\1{_REMOVED}", value)) if "secret" in value.lower() else value
    if isinstance(value, dict):
        # A hosted checkout has no `client_secret`, because its address serves as one.
        address = "url" if value.get("object") in ("checkout.session", "checkout_session") else None
        return {key: _without(it, secrets) for key, it in value.items() if not key.endswith(_KEY) and key != address}
    return [_without(item, secrets) for item in value] if isinstance(value, list) else value
