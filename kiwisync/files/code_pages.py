"""Tell which of Excel's code pages a CSV was saved in, by which of them spells its accented words plausibly."""

import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO

NAMES = {"mac_roman": "Mac Roman", "cp850": "MS-DOS (code page 850)"}

_SAMPLE = 500
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_LOWER = "(?:[a-záàâãéêíóôõúüñ]|ç(?=[aouãõáâóôú]))"
_UPPER = "(?:[A-ZÁÀÂÃÉÊÍÓÔÕÚÜÑ]|(?<=.)Ç)"
_PORTUGUESE_OR_SPANISH = re.compile(f"“?(?:[Dd]\u2019)?(?:{_UPPER}?{_LOWER}+|{_UPPER}+)(?:\u2019s)?[”…]?")
_ONE_LETTER_WORDS = "àéÀÉ\u2013\u2014"


def code_page(raw: IO[bytes], repair: Callable[[str], str]) -> str | None:
    """Return a key of `NAMES`, or None for UTF-8 and Windows-1252, which win a tie.

    `repair` mends a word that was misread before the file was saved.
    """
    words = set(islice(_accented_words(raw), _SAMPLE))
    raw.seek(0)
    head = raw.read(2**16)
    raw.seek(0)
    in_utf8 = _plausible(words, "utf-8", repair)
    if in_utf8 * 2 >= len(words):
        return None
    scores = {None: max(in_utf8, _plausible(words, "cp1252", repair))} | {
        name: _plausible(words, name, repair) for name in NAMES
    }
    has_mac_lines = b"\r" in head and b"\r\n" not in head
    best = max(scores, key=lambda name: (scores[name], has_mac_lines and name == "mac_roman"))
    # A foreign name or two must not decide it.
    return best if scores[best] * 2 >= len(words) else None


def _accented_words(raw: IO[bytes]) -> Iterator[bytes]:
    raw.seek(0)
    while chunk := raw.read(2**16):
        if not chunk.isascii():
            yield from (word for word in _WORD.findall(chunk) if not word.isascii())


def _plausible(words: set[bytes], encoding: str, repair: Callable[[str], str]) -> int:
    texts = (repair(word.decode(encoding, "replace")).lstrip("\ufeff") for word in words)
    return sum(bool(_PORTUGUESE_OR_SPANISH.fullmatch(it)) if it[1:] else it in _ONE_LETTER_WORDS for it in texts)
