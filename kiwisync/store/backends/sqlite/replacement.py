"""Notice that the file was replaced while it is open, as by a restore. SQLite itself would write on unawares."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from kiwisync.errors import DatabaseError
from kiwisync.store.backends.sqlite import ownership

_ADVICE = "Stop kiwisync, restore the file as docs/backup.md says, and start it again."


class FileWatch:
    """A deleted or renamed file shows in its inode, and one that was copied over in its size and time of change."""

    def __init__(self, database: Path, connect: Callable[[], sqlite3.Connection]) -> None:
        self._database, self._connect = database, connect
        self._logs = [database.with_name(f"{database.name}-{suffix}") for suffix in ("wal", "shm")]
        self._inodes: dict[Path, tuple[int, int]] = {}
        self._stamp: str | None = None
        self._is_damaged = False

    def note_open(self, with_logs: bool) -> None:
        """Remember which files a connection has just opened."""
        for file in (self._database, *(self._logs if with_logs else ())):
            if file not in self._inodes and (inode := _inode(file)):
                self._inodes[file] = inode

    def note_closed(self, *event: object) -> None:
        """SQLite deletes the logs when the last connection closes, so new ones are then no sign of a restore."""
        self._inodes = {file: inode for file, inode in self._inodes.copy().items() if file not in self._logs}

    def require_same_files(self) -> None:
        for file, inode in self._inodes.copy().items():
            if _inode(file) != inode:
                raise DatabaseError(f"{file} was deleted or replaced while kiwisync had it open. {_ADVICE}")

    def require_intact(self) -> str:
        """Check the whole file if another program has written to it, and return its stamp. Needs the writers' lock.

        That program may only have made a checkpoint. A copy, though, does not fit the log that is still in use.
        """
        self.require_same_files()
        if (stamp := _stamp(self._database)) != self._stamp:
            if self._is_damaged or (self._stamp is not None and stamp != self._stamp_left_by_kiwisync()):
                self._is_damaged = not self._passes_check()
            self._stamp = stamp
        if self._is_damaged:
            raise DatabaseError(f"{self._database} was overwritten or damaged while kiwisync had it open. {_ADVICE}")
        return stamp

    @contextmanager
    def own_change(self) -> Iterator[None]:
        """Wrap a commit or a checkpoint, so that no kiwisync takes what it does to the file for another's work."""
        before = self.require_intact()
        yield
        self.require_same_files()
        self._stamp = _stamp(self._database)
        if self._stamp != before:
            with suppress(OSError):  # without the note, other processes only check the file needlessly
                ownership.lock_file(self._database, ".stamp").write_text(self._stamp)

    def _stamp_left_by_kiwisync(self) -> str | None:
        with suppress(OSError):
            return (ownership.lock_folder(self._database) / ".stamp").read_text()
        return None

    def _passes_check(self) -> bool:
        try:
            with closing(self._connect()) as connection:
                return connection.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)]
        except sqlite3.OperationalError:  # such as a lock, which says nothing about the file
            raise
        except sqlite3.DatabaseError:
            return False


def _inode(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = file.stat()
        return status.st_dev, status.st_ino
    return None


def _stamp(file: Path) -> str:
    """The file must not be opened for this, because closing it would drop SQLite's locks on it."""
    with suppress(OSError):
        status = file.stat()
        return f"{status.st_size} {status.st_mtime_ns}"
    return ""
