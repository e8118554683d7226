"""Open a text file however it was saved: with a BOM, as UTF-16, as Windows-1252, with any line ending."""

import codecs
import io
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from kiwisync.errors import UsageError
from kiwisync.files import code_pages

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook of the old XLS kind",
    b"\x1f\x8b": "gzipped",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("kiwisync-cp1252", _as_windows_1252)


def label(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def open_bytes(path: str | Path) -> Iterator[IO[bytes]]:
    """Open the file so that it can be read more than once. `-` is standard input."""
    with ExitStack() as stack:
        try:
            raw: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(Path(path).open("rb"))
            if str(path) == "-" or not raw.seekable():
                spool = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(raw, spool)
                raw = spool
            raw.seek(0)
            raw.read(1)
        except OSError as error:
            raise UsageError(f"Cannot read {label(path)}: {error.strerror}. Check the path.") from None
        yield raw


def as_text(raw: IO[bytes], name: str, repair: Callable[[str], str] | None = None) -> IO[str]:
    """Decode the file in the encoding that its bytes suggest.

    Given a function to `repair` misread words, this also tells the code pages of a Mac and MS-DOS from that of Windows.
    """
    raw.seek(0)
    head = raw.read(512)
    raw.seek(0)
    for magic, what in _PACKED.items():
        if head.startswith(magic):
            raise UsageError(f"{name} is {what}. Unpack it, or save it as plain text or CSV.")
    encoding = _encoding(head)
    may_be_csv = not head.lstrip().startswith((codecs.BOM_UTF8, b"{", b"["))
    if repair and may_be_csv and encoding == "utf-8-sig" and (code_page := code_pages.code_page(raw, repair)):
        log.info(
            f"{name} is read as {code_pages.NAMES[code_page]}, judging by its accents.", extra={"action": "decode"}
        )
        return io.TextIOWrapper(raw, code_page)
    if encoding == "utf-8-sig" and not _is_utf8(raw):
        # Any bytes are valid in a code page, so a wrong guess would go unnoticed unless it is logged.
        log.info(f"{name} is not UTF-8, so it is read as Windows-1252.", extra={"action": "decode"})
    return io.TextIOWrapper(raw, encoding, "kiwisync-cp1252" if encoding == "utf-8-sig" else "replace")


def read_text(path: str | Path) -> str:
    with open_bytes(path) as raw, as_text(raw, label(path)) as file:
        # Joined files carry a BOM in the middle, and DOS tools end theirs with Ctrl-Z.
        return file.read().replace("\ufeff", "").rstrip("\x1a")


def _is_utf8(raw: IO[bytes]) -> bool:
    try:
        for _ in codecs.iterdecode(iter(lambda: raw.read(2**20), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    finally:
        raw.seek(0)
    return True


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) * 4 > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"
