"""These functions identify a process in the run log, so that others on its machine can tell at once if it has died."""

import os
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

from kiwisync import jsontext


@cache
def _machine() -> str:
    """Return an id that is shared by the processes that can see each other's process ids.

    Only Linux can tell which those are. Elsewhere the id is random, so no other process shares it.
    """
    with suppress(OSError):
        boot, numbering = Path("/proc/sys/kernel/random/boot_id").read_text(), Path("/proc/self/ns/pid").readlink()
        return jsontext.digest([boot, str(numbering)])[:16]
    return uuid.uuid4().hex[:16]


def own_name() -> str:
    return f"{_machine()}:{os.getpid()}"


def is_known_to_be_gone(name: str | None) -> bool:
    """Return True if the named process was on this machine and has ended. Of any other, nothing is known."""
    machine, _, number = (name or "").partition(":")
    if machine != _machine() or name == own_name():
        return False
    try:
        os.kill(int(number), 0)
        return Path(f"/proc/{number}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError as error:
        return isinstance(error, ProcessLookupError)
