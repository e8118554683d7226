"""Buyers' personal data in payloads: the pseudonym that stands for it, and how it is taken out."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote, quote_plus, unquote

KEPT_KEY = "kiwisync_customer_key"
"""Left in a payload in place of the buyer, so that repeat buyers can still be counted."""

ERASED = "[erased]"

_EMAIL = re.compile(r"[^\s\"'<>,;:=&?/\\@(){}\[\]]{1,64}(?:'[\w.+-]{1,64})?@[\w.-]{1,255}")
_OF_A_BUYER = {"customer", "delivery_address", "ip", "access_url"}
_OF_A_BOLETO_OR_PIX = {
    "boleto_url",
    "boleto_barcode",
    "digitable_line",
    "pix_code",
    "pix_key",
    "qrcode_url",
    "qrcode_signature",
}
_OF_A_CARD = {
    "card_last_digits",
    "card_first_digits",
    "card_last4digits",
    "last_digits",
    "expiration_month",
    "expiration_year",
}
_PERSONAL_ANYWHERE = frozenset(_OF_A_BUYER | _OF_A_BOLETO_OR_PIX | _OF_A_CARD)
# An abandoned cart is flat. So these are personal at the top of a payload, and beside any e-mail but a partner's.
_OF_A_PERSON = frozenset({"name", "email", "phone", "mobile", "cpf", "cnpj", "document", "country"})
_BOLETO = ("payment_method", "url")
_PARTNERS = frozenset({"affiliate_commission", "commissioned_stores", "revenue_partners"})
_IDENTIFYING = frozenset(
    {"email", "name", "full_name", "cpf", "cnpj", "document", "mobile", "phone", "formatted_phone", "raw_number"}
)
# The buyer types their own name, which must not be able to erase what the sale is booked by.
_NEVER_MASKED = re.compile(r"(^|_)(id|status|type|at|date|currency|amount|method)$|^product(_name)?$", re.IGNORECASE)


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
        emails = [match.rstrip(".") for match in _EMAIL.findall(f"{payload} {unquote(str(payload))}")]
        return {key for email in emails if (key := customer_key(email))}
    keys = {customer_key(value) for key, value in _personal(payload) if key == "email"}
    keys |= {kept} if isinstance(kept := payload.get(KEPT_KEY), str) else set()
    return {key for key in keys if key}


def scrub(payload: Any, keep_key: bool) -> Any:
    """The payload without its buyer, also where their details were copied into other fields."""
    if not isinstance(payload, dict):
        return None  # there is no telling which part of it is personal
    details = {str(value).strip() for key, value in _personal(payload) if key in _IDENTIFYING}
    spellings = [_spellings(detail) for detail in sorted(details, key=len, reverse=True) if 8 <= len(detail) <= 300]
    scrubbed = _without(payload, re.compile("|".join(spellings), re.IGNORECASE) if spellings else None)
    scrubbed.pop(KEPT_KEY, None)
    if keep_key and (keys := buyer_keys(payload)):
        scrubbed[KEPT_KEY] = min(keys)
    return scrubbed


def _spellings(detail: str) -> str:
    """A pattern for the detail as typed, as a URL encodes it, and for a number with any punctuation."""
    if re.fullmatch(r"[\d\s().+/-]+", detail) and len(digits := re.sub(r"\D", "", detail)) >= 8:
        return r"(?:[\s().+/-]|%2[0-9A-F]){0,3}".join(digits)
    return "|".join(map(re.escape, dict.fromkeys((detail, quote(detail, safe=""), quote_plus(detail)))))


def _is_private(key: str, holder: dict[str, Any], parent: str | None) -> bool:
    describes_a_person = parent is None or ("email" in holder and parent not in _PARTNERS)
    name = key.lower()
    return name in _PERSONAL_ANYWHERE or (describes_a_person and name in _OF_A_PERSON) or (parent, name) == _BOLETO


def _personal(value: Any, parent: str | None = None, inside: bool = False) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for item in value:
            yield from _personal(item, parent, inside)
    elif isinstance(value, dict):
        for key, item in value.items():
            private = inside or _is_private(key, value, parent)
            if isinstance(item, dict | list):
                yield from _personal(item, key, private)
            elif private and item is not None:
                yield key.lower(), item


def _without(value: Any, pattern: re.Pattern[str] | None, parent: str | None = None) -> Any:
    if isinstance(value, list):
        return [_without(item, pattern, parent) for item in value]
    if isinstance(value, dict):
        return {
            key: _without(item, None if _NEVER_MASKED.search(key) else pattern, key)
            for key, item in value.items()
            if not _is_private(key, value, parent)
        }
    return pattern.sub(ERASED, value) if pattern and isinstance(value, str) else value
