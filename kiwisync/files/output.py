"""Write a file so that an earlier one stays as it is until the new one is whole."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kiwisync.errors import UsageError


@contextmanager
def draft_of(file: Path, database: Path | None, private: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `file` if the block succeeds.

    With `private`, only its owner can read a new file. A file that is replaced keeps its permissions.
    """
    if (target := file.resolve()) == database:
        raise UsageError(f"{file} is the database itself. Choose another --output.")
    try:
        # A special file such as /dev/stdout must not be replaced.
        if file.exists() and not file.is_file():
            yield file
            return
        draft = target.parent / f".{target.name}.part"
        try:
            draft.unlink(missing_ok=True)
            draft.touch(mode=0o600 if private else 0o666, exist_ok=False)
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot write {file}: {error.strerror}. Close it, or choose another --output.") from None
