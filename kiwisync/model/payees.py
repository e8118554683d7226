"""The details by which an affiliate or a co-producer is recognised, and the pseudonyms that are made of them."""

import hashlib
import re

from kiwisync.model.records import Row

_CPF_LENGTH = 11


def pseudonym(detail: str) -> str:
    return hashlib.blake2b(detail.strip().lower().encode(), digest_size=6, person=b"kiwisync-payee").hexdigest()


def email_of(split: Row) -> str | None:
    email: str = split.get("email") or ""
    return email if "@" in email else None


def document_of(split: Row) -> str | None:
    """Return a receiver's CPF or CNPJ without punctuation, unless it is masked or a filler such as 000.000.000-00."""
    number = re.sub(r"[\W_]", "", split.get("document_id") or "")
    return number if len(number) >= _CPF_LENGTH and len(set(number)) > 1 and number[-2:].isdigit() else None
