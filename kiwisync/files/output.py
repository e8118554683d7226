"""Write a file so that an earlier one stays as it is until the new one is whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kiwisync.errors import UsageError


@contextmanager
def draft_of(file: Path, database: Path | None) -> Iterator[Path]:
    """For --output. Write to the path that this yields."""
    if (target := file.resolve()) == database:
        raise UsageError(f"{file} is the database itself. Choose another --output.")
    try:
        if file.exists() and not file.is_file():  # such as /dev/stdout, which must not be replaced
            yield file
            return
        draft = target.parent / f".{target.name}.part"
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot write {file}: {error.strerror}. Close it, or choose another --output.") from None
