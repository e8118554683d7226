"""Who may open a SQLite file and its locks. The file holds buyers' documents, so a new one is private."""

import os
import sys
from contextlib import suppress
from pathlib import Path


def create_private(file: Path) -> None:
    """SQLite gives its `-wal` and `-shm` files the same rights and owner."""
    with suppress(FileExistsError):
        os.close(os.open(file, os.O_CREAT | os.O_EXCL, 0o600))
        _hand_over(file, like=file.parent)


def lock_folder(database: Path) -> Path:
    return database.with_name(f"{database.name}.locks")


def lock_file(database: Path, name: str) -> Path:
    file = lock_folder(database) / name
    if not file.exists():
        with suppress(FileExistsError):
            file.parent.mkdir()
            _hand_over(file.parent, like=database)
        with suppress(FileExistsError):
            file.touch(exist_ok=False)
            if not file.parent.is_symlink():
                _hand_over(file, like=database)
    return file


def unwritable(database: Path) -> list[Path]:
    """What a write needs and this user may not change."""
    logs = [database.with_name(f"{database.name}-{suffix}") for suffix in ("wal", "shm")]
    own = [database, *logs, lock_folder(database), *lock_folder(database).glob("*")]
    needed = [database.parent, *(path for path in own if os.access(path, os.F_OK))]
    return [path for path in needed if not os.access(path, os.R_OK | os.W_OK)]


def _hand_over(made: Path, like: Path) -> None:
    """What one run under sudo makes must not lock out the user whom the job normally runs as."""
    if sys.platform != "win32" and os.geteuid() == 0:
        with suppress(OSError):  # some file systems have no owners
            owner = like.stat()
            os.chown(made, owner.st_uid, owner.st_gid, follow_symlinks=False)
