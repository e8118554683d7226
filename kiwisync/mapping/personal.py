"""Buyers' personal data in payloads: the pseudonym that stands for it, and how it is taken out."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, quote_plus, unquote

KEPT_KEY = "kiwisync_customer_key"
"""Left in a payload in place of the buyer, so that repeat buyers can still be counted."""

ERASED = "[erased]"

_EMAIL = re.compile(r"[^\s\"'<>,;:=&?/\\@(){}\[\]]{1,64}(?:'[\w.+-]{1,64})?@[\w.-]{1,255}")
# The buyer types their own name, which must not be able to erase what the sale is booked by.
_NEVER_MASKED = re.compile(r"(^|_)(id|status|type|at|date|currency|amount|method)$", re.IGNORECASE)
_PUNCTUATION = r"(?:[\s().+/-]|%2[0-9A-F]){0,3}"
# A shorter text or number could be anybody's. A phone number has this many digits after its area code.
_SHORTEST = 8


@dataclass(frozen=True)
class PersonalFields:
    """The keys under which a platform sends personal data, in lower case."""

    anywhere: Set[str] = frozenset()
    """Personal at any depth, with all that they hold."""
    of_a_person: Set[str] = frozenset()
    """Personal at the top of a payload, and beside any e-mail but a partner's."""
    nested: Set[tuple[str, str]] = frozenset()
    """Pairs of a parent's key and a key that is personal only under it."""
    emails: Set[str] = frozenset()
    """Of the personal keys, those by whose value a buyer is found."""
    partners: Set[str] = frozenset()
    """What these hold is about the seller's partners, and not about a buyer."""
    identifying: Set[str] = frozenset()
    """Of the personal keys, those whose value is also masked wherever it was copied."""
    phones: Set[str] = frozenset()
    """Of the identifying keys, those of phone numbers, which are also copied without their country and area."""
    documents: Set[str] = frozenset()
    """Of the identifying keys, those of tax numbers, by which a payload without an e-mail is known as a buyer's."""
    never_masked: Set[str] = frozenset()
    """What a sale is booked by, besides its ids, times, states and amounts."""

    def __or__(self, other: "PersonalFields") -> "PersonalFields":
        return PersonalFields(**{name: keys | getattr(other, name) for name, keys in vars(self).items()})


def customer_key(email: Any) -> str | None:
    if not isinstance(email, str) or "@" not in email:
        return None
    return hashlib.blake2b(email.strip().lower().encode(), digest_size=16, person=b"kiwisync-buyer").hexdigest()


def key_of(payload: dict[str, Any], email: Any) -> str | None:
    kept = payload.get(KEPT_KEY)
    return customer_key(email) or (kept if isinstance(kept, str) else None)


def addresses_in(text: str) -> set[str]:
    return {match.rstrip(".") for match in _EMAIL.findall(text)}


def buyer_keys(payload: Any, fields: PersonalFields) -> set[str]:
    """The keys of whoever the payload's buyer may be. Text that is not JSON is searched for addresses."""
    if not isinstance(payload, dict):
        emails = addresses_in(f"{payload} {unquote(str(payload))}")
        return {key for email in emails if (key := customer_key(email))}
    keys = {customer_key(value) for key, value in _personal(payload, fields) if key in fields.emails}
    keys |= {kept} if isinstance(kept := payload.get(KEPT_KEY), str) else set()
    return {key for key in keys if key}


def documents_in(payload: Any, fields: PersonalFields) -> set[str]:
    """The buyer's tax numbers, without punctuation. A filler such as 000.000.000-00 is nobody's."""
    if isinstance(payload, dict):
        found = [str(value) for key, value in _personal(payload, fields) if key in fields.documents]
    else:
        found = re.findall(r"\d[\d./-]+", str(payload))
    numbers = {re.sub(r"\W", "", text) for text in found}
    return {number for number in numbers if len(number) >= _SHORTEST and len(set(number)) > 1}


def details_in(payloads: Iterable[tuple[Any, PersonalFields]]) -> re.Pattern[str] | None:
    """A pattern that finds the identifying details of these payloads' buyer in any text."""
    details = {
        (str(value).strip(), key in fields.phones)
        for payload, fields in payloads
        for key, value in _personal(payload, fields)
        if key in fields.identifying
    }
    # The first that fits is taken. A phone number fits most loosely, and must not leave half of a longer detail.
    ordered = sorted(details, key=lambda detail: (detail[1], -len(detail[0]), detail[0]))
    spellings = [_spellings(text, is_phone) for text, is_phone in ordered if _SHORTEST <= len(text) <= 300]
    return re.compile("|".join(spellings), re.IGNORECASE) if spellings else None


def scrub(payload: Any, fields: PersonalFields, keep_key: bool, details: re.Pattern[str] | None = None) -> Any:
    """The payload without its buyer, also where their `details`, by default its own, were copied into other fields."""
    if not isinstance(payload, dict):
        return None  # there is no telling which part of it is personal
    scrubbed = _without(payload, fields, details or details_in([(payload, fields)]))
    scrubbed.pop(KEPT_KEY, None)
    if keep_key and (keys := buyer_keys(payload, fields)):
        scrubbed[KEPT_KEY] = min(keys)
    return scrubbed


def mask(key: str, text: str | None, fields: PersonalFields, details: re.Pattern[str] | None) -> str | None:
    """The text of a field or column without these details."""
    return details.sub(ERASED, text) if text and details and _may_mask(key, fields) else text


def _spellings(detail: str, is_phone: bool) -> str:
    """A pattern for the detail as typed, as a URL encodes it, and for a number with any punctuation."""
    if re.fullmatch(r"[\d\s().+/-]+", detail) and len(digits := re.sub(r"\D", "", detail)) >= _SHORTEST:
        head = digits[:-_SHORTEST][-7:] if is_phone else ""  # no phone number has more than 15 digits
        tail = digits[-_SHORTEST:] if is_phone else digits
        return "".join(f"(?:{digit}{_PUNCTUATION})?" for digit in head) + _PUNCTUATION.join(tail)
    return "|".join(map(re.escape, dict.fromkeys((detail, quote(detail, safe=""), quote_plus(detail)))))


def _is_private(key: str, holder: dict[str, Any], parent: str | None, fields: PersonalFields) -> bool:
    name = key.lower()
    if name in fields.of_a_person:
        beside_an_email = any(email in holder for email in fields.emails)
        if parent is None or (beside_an_email and parent not in fields.partners):
            return True
    return name in fields.anywhere or (parent, name) in fields.nested


def _may_mask(key: str, fields: PersonalFields) -> bool:
    return key.lower() not in fields.never_masked and not _NEVER_MASKED.search(key)


def _personal(
    value: Any, fields: PersonalFields, parent: str | None = None, inside: bool = False
) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for item in value:
            yield from _personal(item, fields, parent, inside)
    elif isinstance(value, dict):
        for key, item in value.items():
            private = inside or _is_private(key, value, parent, fields)
            if isinstance(item, dict | list):
                yield from _personal(item, fields, key, private)
            elif private and item is not None:
                yield key.lower(), item


def _without(value: Any, fields: PersonalFields, pattern: re.Pattern[str] | None, parent: str | None = None) -> Any:
    if isinstance(value, list):
        return [_without(item, fields, pattern, parent) for item in value]
    if isinstance(value, dict):
        return {
            key: _without(item, fields, pattern if pattern and _may_mask(key, fields) else None, key)
            for key, item in value.items()
            if not _is_private(key, value, parent, fields)
        }
    return pattern.sub(ERASED, value) if pattern and isinstance(value, str) else value
