"""Repair text that a spreadsheet read in the wrong encoding and saved again, such as `CerÃ¢mica` for `Cerâmica`."""

import re
from contextlib import suppress
from functools import lru_cache

# A character of UTF-8 is a lead byte and then bytes from 0x80 to 0xBF. These are the latter, as Windows shows them.
_FOLLOWING = "\x80-\xbf" + bytes(range(0x80, 0xA0)).decode("cp1252", "ignore")
_MISREAD = re.compile(f"[\xc2-\xf4][{_FOLLOWING}]|\\bÃ |√[^ -~]")
# `AMANHÃ…` is sound, although its last two characters are also the UTF-8 of a letter.
_END_OF_CAPITALS = re.compile("(?<=[A-ZÇ])[ÃÉÊÍÓÔÚ][…™®\u2019»\xa0]")
_BEYOND_REPAIR = re.compile("[a-z]Ã[?_\ufffd-]")


def repaired(text: str) -> str:
    """Return the text as it was before it was misread. Sound text is returned as it is."""
    return text if text.isascii() or not _MISREAD.search(text) else _repair(text)


def is_beyond_repair(text: str) -> bool:
    """Tell whether misread text was then saved in a code page that lacks part of a letter, as in `lÃ?quido`."""
    return "Ã" in text and _BEYOND_REPAIR.search(text) is not None


@lru_cache(10_000)
def _repair(text: str) -> str:
    if not _MISREAD.search(_END_OF_CAPITALS.sub("", text)):
        return text
    if "√" in text:  # Excel on a Mac misreads as Mac Roman, which ftfy does not notice in a short text.
        with suppress(UnicodeError):
            return text.encode("mac_roman").decode()
    # This import takes a tenth of a second, and most files never need it.
    import ftfy

    return ftfy.fix_encoding(text, decode_inconsistent_utf8=False, replace_lossy_sequences=False, fix_c1_controls=False)
