"""Set the owner and rights of a SQLite file and its lock files. A new file is private, as it holds personal data."""

import os
import sys
from contextlib import suppress
from pathlib import Path


def create_private(file: Path) -> None:
    """Create the file, if it is missing, for its owner alone. SQLite gives its `-wal` and `-shm` the same rights."""
    with suppress(FileExistsError):
        os.close(os.open(file, os.O_CREAT | os.O_EXCL, 0o600))
        _copy_owner(file, like=file.parent)


def lock_folder(database: Path) -> Path:
    return database.with_name(f"{database.name}.locks")


def lock_file(database: Path, name: str) -> Path:
    file = lock_folder(database) / name
    if not file.exists():
        with suppress(FileExistsError):
            file.parent.mkdir()
            _copy_owner(file.parent, like=database)
        with suppress(FileExistsError):
            file.touch(exist_ok=False)
            if not file.parent.is_symlink():
                _copy_owner(file, like=database)
    return file


def unwritable(database: Path) -> list[Path]:
    """Return the files and folders that a write needs and that this user may not change."""
    logs = [database.with_name(f"{database.name}-{suffix}") for suffix in ("wal", "shm")]
    own = [database, *logs, lock_folder(database), *lock_folder(database).glob("*")]
    needed = [database.parent, *(path for path in own if os.access(path, os.F_OK))]
    return [path for path in needed if not os.access(path, os.R_OK | os.W_OK)]


def _copy_owner(made: Path, like: Path) -> None:
    """When running as root, give `made` the owner of `like`, so that a run under sudo locks nobody out."""
    if sys.platform != "win32" and os.geteuid() == 0:
        with suppress(OSError):  # some file systems have no owners
            owner = like.stat()
            os.chown(made, owner.st_uid, owner.st_gid, follow_symlinks=False)
