"""Buyers' personal data in payloads: the pseudonym that stands for it, and how it is taken out."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

KEPT_KEY = "kiwisync_customer_key"
"""Left in a payload in place of the buyer, so that repeat buyers can still be counted."""

ERASED = "[erased]"

_EMAIL = re.compile(r"[^\s\"'<>,;:=&?/\\@(){}\[\]]{1,64}(?:'[\w.+-]{1,64})?@[\w.-]{1,255}")
_PERSONAL_ANYWHERE = frozenset(
    {
        *("customer", "delivery_address", "ip", "access_url"),
        *(
            "boleto_url",
            "boleto_barcode",
            "digitable_line",
            "pix_code",
            "pix_key",
            "qrcode_url",
            "qrcode_signature",
        ),
        *("card_last_digits", "card_first_digits", "card_last4digits", "last_digits"),
        *("expiration_month", "expiration_year"),
    }
)
# An abandoned cart is flat: its buyer is at the top, where other payloads hold none of these.
_PERSONAL_AT_TOP = frozenset({"name", "email", "phone", "mobile", "cpf", "cnpj", "document", "country"})
_IDENTIFYING = frozenset(
    {
        "email",
        "name",
        "full_name",
        "cpf",
        "cnpj",
        "document",
        "mobile",
        "phone",
        "formatted_phone",
        "raw_number",
    }
)
_UNTOUCHED = frozenset({"id", "order_id", "product_id", "subscription_id", "product_name", "product"})


def customer_key(email: Any) -> str | None:
    if not isinstance(email, str) or "@" not in email:
        return None
    return hashlib.blake2b(email.strip().lower().encode(), digest_size=16, person=b"kiwisync-buyer").hexdigest()


def key_of(payload: dict[str, Any], email: Any) -> str | None:
    kept = payload.get(KEPT_KEY)
    return customer_key(email) or (kept if isinstance(kept, str) else None)


def buyer_keys(payload: Any) -> set[str]:
    """The keys of whoever the payload's buyer may be. Text that is not JSON is searched for addresses."""
    if not isinstance(payload, dict):
        emails = [match.rstrip(".") for match in _EMAIL.findall(str(payload))]
        return {key for email in emails if (key := customer_key(email))}
    keys = {customer_key(value) for key, value in _personal(payload) if key == "email"}
    keys |= {kept} if isinstance(kept := payload.get(KEPT_KEY), str) else set()
    return {key for key in keys if key}


def scrub(payload: Any, keep_key: bool) -> Any:
    """The payload without its buyer, also where their details were copied into other fields."""
    if not isinstance(payload, dict):
        return None  # there is no telling which part of it is personal
    details = {str(value).strip() for key, value in _personal(payload) if key in _IDENTIFYING}
    long_enough = sorted((re.escape(detail) for detail in details if len(detail) >= 8), key=len, reverse=True)
    pattern = re.compile("|".join(long_enough), re.IGNORECASE) if long_enough else None
    rest = {key: value for key, value in payload.items() if key.lower() not in {*_PERSONAL_AT_TOP, KEPT_KEY}}
    scrubbed = _without(rest, pattern)
    if keep_key and (keys := buyer_keys(payload)):
        scrubbed[KEPT_KEY] = min(keys)
    return scrubbed


def _personal(value: Any, inside: bool = False, top: bool = True) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for item in value:
            yield from _personal(item, inside, False)
    elif isinstance(value, dict):
        for key, item in value.items():
            name = key.lower()
            private = inside or name in _PERSONAL_ANYWHERE or (top and name in _PERSONAL_AT_TOP)
            if isinstance(item, dict | list):
                yield from _personal(item, private, False)
            elif private and item is not None:
                yield name, item


def _without(value: Any, pattern: re.Pattern[str] | None, parent: str = "") -> Any:
    if isinstance(value, list):
        return [_without(item, pattern, parent) for item in value]
    if isinstance(value, dict):
        return {
            key: item if key.lower() in _UNTOUCHED else _without(item, pattern, key)
            for key, item in value.items()
            if key.lower() not in _PERSONAL_ANYWHERE and (parent, key) != ("payment_method", "url")
        }
    return pattern.sub(ERASED, value) if pattern and isinstance(value, str) else value
