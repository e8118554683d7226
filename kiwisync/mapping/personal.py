"""Find a buyer's personal data in a payload, remove it, and make the pseudonym that stands for the buyer."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, quote_plus, unquote

KEPT_KEY = "kiwisync_customer_key"
"""A scrubbed payload keeps the buyer's pseudonym under this key, so that repeat buyers can still be counted."""

ERASED = "[erased]"

_EMAIL = re.compile(r"[^\s\"'<>,;:=&?/\\@(){}\[\]]{1,64}(?:'[\w.+-]{1,64})?@[\w.-]{1,255}")
# Buyers type their own names. A name that equals an id, a status or an amount must not get that field masked.
_NEVER_MASKED = re.compile(r"(^|_)(id|status|type|at|date|currency|amount|method)$", re.IGNORECASE)
_PUNCTUATION = r"(?:[\s().+/-]|%2[0-9A-F]){0,3}"
# A detail shorter than this could be anybody's, so it is not masked. It is also a phone number's length without its
# area code.
_SHORTEST = 8


@dataclass(frozen=True)
class PersonalFields:
    """These are the keys, in lower case, under which a platform sends personal data."""

    anywhere: Set[str] = frozenset()
    """These keys are personal at any depth, and so is everything under them."""
    of_a_person: Set[str] = frozenset()
    """These keys are personal at the top level, and in any object that has an e-mail address and is not a partner."""
    nested: Set[tuple[str, str]] = frozenset()
    """In each pair, the second key is personal only directly under the first."""
    emails: Set[str] = frozenset()
    """These personal keys hold the e-mail address by which a buyer is found."""
    partners: Set[str] = frozenset()
    """The objects under these keys describe the seller's partners, and not a buyer."""
    identifying: Set[str] = frozenset()
    """The values of these personal keys are also masked in any other field into which they were copied."""
    phones: Set[str] = frozenset()
    """These identifying keys hold phone numbers, which are also masked where they lack the country or area code."""
    documents: Set[str] = frozenset()
    """These identifying keys hold tax numbers, which tie a payload without an e-mail address to its buyer."""
    never_masked: Set[str] = frozenset()
    """These keys are never masked, because the mappers need them. Nor are ids, times, statuses and amounts."""

    def __or__(self, other: "PersonalFields") -> "PersonalFields":
        return PersonalFields(**{name: keys | getattr(other, name) for name, keys in vars(self).items()})


def customer_key(email: Any) -> str | None:
    """Return the pseudonym of the buyer with this e-mail address, or None if it is not an address."""
    if not isinstance(email, str) or "@" not in email:
        return None
    return hashlib.blake2b(email.strip().lower().encode(), digest_size=16, person=b"kiwisync-buyer").hexdigest()


def key_of(payload: dict[str, Any], email: Any) -> str | None:
    """Return the buyer's pseudonym, from their e-mail address or from what a scrubbed payload has kept."""
    kept = payload.get(KEPT_KEY)
    return customer_key(email) or (kept if isinstance(kept, str) else None)


def addresses_in(text: str) -> set[str]:
    return {match.rstrip(".") for match in _EMAIL.findall(text)}


def buyer_keys(payload: Any, fields: PersonalFields) -> set[str]:
    """Return the pseudonyms of everyone who may be the buyer. Text that is not JSON is searched for addresses."""
    if not isinstance(payload, dict):
        emails = addresses_in(f"{payload} {unquote(str(payload))}")
        return {key for email in emails if (key := customer_key(email))}
    keys = {customer_key(value) for key, value in _personal(payload, fields) if key in fields.emails}
    keys |= {kept} if isinstance(kept := payload.get(KEPT_KEY), str) else set()
    return {key for key in keys if key}


def documents_in(payload: Any, fields: PersonalFields) -> set[str]:
    """Return the buyer's tax numbers without punctuation, leaving out fillers such as 000.000.000-00."""
    if isinstance(payload, dict):
        found = [str(value) for key, value in _personal(payload, fields) if key in fields.documents]
    else:
        found = re.findall(r"\d[\d./-]+", str(payload))
    numbers = {re.sub(r"\W", "", text) for text in found}
    return {number for number in numbers if len(number) >= _SHORTEST and len(set(number)) > 1}


def details_in(payloads: Iterable[tuple[Any, PersonalFields]]) -> re.Pattern[str] | None:
    """Return a pattern that finds, in any text, the identifying details that these payloads give of their buyer."""
    details = {
        (str(value).strip(), key in fields.phones)
        for payload, fields in payloads
        for key, value in _personal(payload, fields)
        if key in fields.identifying
    }
    # A pattern takes the first alternative that matches. Long details go first and phone numbers, which match most
    # loosely, go last, so that no detail is left half masked.
    ordered = sorted(details, key=lambda detail: (detail[1], -len(detail[0]), detail[0]))
    spellings = [_spellings(text, is_phone) for text, is_phone in ordered if _SHORTEST <= len(text) <= 300]
    return re.compile("|".join(spellings), re.IGNORECASE) if spellings else None


def scrub(payload: Any, fields: PersonalFields, keep_key: bool, details: re.Pattern[str] | None = None) -> Any:
    """Return the payload without its personal fields, and with copies of the buyer's details masked in the others.

    `details` defaults to those in this payload. With `keep_key`, the buyer's pseudonym is left in their place.
    """
    if not isinstance(payload, dict):
        return None  # Nothing shows which part of it is personal, so all of it goes.
    scrubbed = _without(payload, fields, details or details_in([(payload, fields)]))
    scrubbed.pop(KEPT_KEY, None)
    if keep_key and (keys := buyer_keys(payload, fields)):
        scrubbed[KEPT_KEY] = min(keys)
    return scrubbed


def mask(key: str, text: str | None, fields: PersonalFields, details: re.Pattern[str] | None) -> str | None:
    """Return the text of a field or column with these details masked."""
    return details.sub(ERASED, text) if text and details and _may_mask(key, fields) else text


def _spellings(detail: str, is_phone: bool) -> str:
    """Return a pattern that matches the detail as typed or URL-encoded, or a number with any punctuation."""
    if re.fullmatch(r"[\d\s().+/-]+", detail) and len(digits := re.sub(r"\D", "", detail)) >= _SHORTEST:
        head = digits[:-_SHORTEST][-7:] if is_phone else ""  # No phone number has more than 15 digits.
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
