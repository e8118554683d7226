"""Read and write JSON. All JSON from outside is read here, to limit its depth and make its text storable."""

import hashlib
import json
import math
import re
from decimal import Decimal
from typing import Any

import msgspec

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 64

_ONE_BRACKET = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'{}[]"'))
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_decode = msgspec.json.Decoder().decode
_encode = msgspec.json.Encoder(order="sorted").encode


class LimitError(ValueError):
    """The document may be valid, but it is past a limit."""


def loads(raw: bytes) -> Any:
    """Parse JSON, and turn every NUL and lone surrogate into U+FFFD. Raise ValueError if it is not JSON."""
    check_depth(raw)
    if b"\\u0000" not in raw:
        try:
            return _decode(raw)
        except (msgspec.DecodeError, UnicodeDecodeError):
            pass
    # The lenient parser is tried next, so that one odd value does not cost a whole page.
    return clean(LENIENT.decode(raw.decode("utf-8-sig", "replace")))


def dumps(value: Any) -> str:
    """Return compact JSON with sorted keys, so that equal values give equal text."""
    return _encode(value).decode()


def canonical(value: Any) -> str:
    """Return JSON like `dumps`, in a form that also survives PostgreSQL's jsonb, which rewrites 1e2 as 100."""
    return dumps(json.loads(dumps(value), parse_float=_plain_number))


def digest(value: Any) -> str:
    return hashlib.blake2b(_encode(value), digest_size=16).hexdigest()


def clean(value: Any) -> Any:
    if isinstance(value, str):
        return _UNSTORABLE.sub("\ufffd", value)
    if isinstance(value, list):
        return [clean(item) for item in value]
    if isinstance(value, dict):
        return {clean(key): clean(item) for key, item in value.items()}
    return value


def check_depth(raw: bytes) -> None:
    """Refuse deep nesting before a parser recurses into it."""
    if b"\\" in raw:
        raw = raw.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = raw.translate(_ONE_BRACKET, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(marks.split(b'"')[::2])
    # Brackets that a truncated document left open are closed. Each pass then removes the innermost pairs.
    brackets += b"]" * (brackets.count(b"[") - brackets.count(b"]"))
    for _ in range(MAX_DEPTH):
        if b"[]" not in brackets or b"[" * (MAX_DEPTH + 1) in brackets:
            break
        brackets = brackets.replace(b"[]", b"")
    if b"[]" in brackets or b"[" * MAX_DEPTH in brackets:
        raise LimitError(f"it is nested more than {MAX_DEPTH} levels deep")


def _plain_number(text: str) -> int | float:
    number = float(text)
    return int(Decimal(text)) if number.is_integer() else number


def _finite(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


def _bounded(text: str) -> int | str:
    return int(text) if len(text) < 1000 else text


# A number that no column can hold stays text: its field is then unreadable, not the whole document.
LENIENT = json.JSONDecoder(parse_constant=str, parse_float=_finite, parse_int=_bounded, strict=False)
