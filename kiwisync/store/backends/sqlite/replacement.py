"""Detect that the SQLite file was replaced while it is open, as by a restore. SQLite itself would keep writing."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from kiwisync.errors import DatabaseError
from kiwisync.store.backends.sqlite import ownership

_ADVICE = "Stop kiwisync, restore the file as docs/upgrade.md says, and start it again."


class FileWatch:
    """This class watches the database's files for changes by other programs.

    A deleted or renamed file is detected by its inode. One that was overwritten is detected by its stamp, which is its
    size and modification time.
    """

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
        """Check the file's integrity if another program has written to it, and return its stamp.

        The other program may only have made a harmless checkpoint, or it may have copied in a file that does not match
        the write-ahead log in use. The caller must hold the writer lock.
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
        """Wrap a commit or checkpoint and record the new stamp, so that other kiwisync processes trust the change."""
        before = self.require_intact()
        yield
        self.require_same_files()
        self._stamp = _stamp(self._database)
        if self._stamp != before:
            with suppress(OSError):  # Without the stamp, others only check the file needlessly.
                ownership.lock_file(self._database, ".stamp").write_text(self._stamp)

    def _stamp_left_by_kiwisync(self) -> str | None:
        with suppress(OSError):
            return (ownership.lock_folder(self._database) / ".stamp").read_text()
        return None

    def _passes_check(self) -> bool:
        try:
            with closing(self._connect()) as connection:
                return connection.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)]
        # An error such as a busy lock does not mean that the file is damaged.
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError:
            return False


def _inode(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = file.stat()
        return status.st_dev, status.st_ino
    return None


def _stamp(file: Path) -> str:
    """Return the file's size and modification time. The file is not opened: closing it would drop SQLite's locks."""
    with suppress(OSError):
        status = file.stat()
        return f"{status.st_size} {status.st_mtime_ns}"
    return ""
