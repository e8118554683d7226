"""The limit on open files, which counts connections too. macOS starts a process with 256, Windows has no such limit."""

import sys
from contextlib import suppress
from pathlib import Path

# The most that every version of macOS grants.
_WANTED = 10240
# For the database's connections and locks, late imports and name look-ups.
_RESERVE = 40


def raise_limit() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _WANTED:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 <= hard < _WANTED else _WANTED, hard))


def share_out(accounts: int) -> tuple[int, int]:
    """How many accounts may run at once, and how many connections each may open beside its lock file."""
    spare = _spare()
    at_once = max(min(accounts, spare // 2), 1)
    return at_once, max(spare // at_once - 1, 1)


def _spare() -> int:
    if sys.platform != "win32":
        import resource

        if (soft := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) >= 0:
            with suppress(OSError):
                soft -= sum(1 for _ in Path("/dev/fd").iterdir())
            return soft - _RESERVE
    return _WANTED
