"""The faults that must be planted inside kiwisync's processes. Files in their working folder switch them on."""

import contextlib
import ctypes
import os
import sys
from datetime import timedelta
from pathlib import Path

from kiwisync.clock import Clock
from kiwisync.store import bulk
from kiwisync.store.writing import writer

CLOCK_ERROR, UNSTORABLE_ID = "clock-error", "unstorable-id"
_CAPABILITY_VERSION, _CAP_DAC_OVERRIDE = 0x20080522, 1 << 1


@contextlib.contextmanager
def switched_on(file, value):
    file.with_suffix(".new").write_text(str(value))
    file.with_suffix(".new").replace(file)
    try:
        yield
    finally:
        file.unlink()


def install():
    now, apply = Clock.now, writer.apply

    def apply_and_fail(connection, plan, run_id):
        apply(connection, plan, run_id)
        if (marked := _setting(UNSTORABLE_ID)) and any(record.id == marked for record in plan.merged):
            raise ValueError("this record is marked")

    Clock.now = lambda clock: now(clock) + timedelta(seconds=int(_setting(CLOCK_ERROR) or 0))
    writer.apply = apply_and_fail
    if sys.platform == "linux" and os.geteuid() == 0:
        _obey_file_modes()


def break_the_writer():
    """Lose some statuses. Other updates, such as linking a product, are repeated until they hold."""
    update = bulk.update

    def lossy(connection, table, names, rows):
        update(connection, table, names, rows[1:] if "status" in names else rows)

    bulk.update = lossy


def _setting(name):
    with contextlib.suppress(FileNotFoundError):
        return Path(name).read_text()


def _obey_file_modes():
    """Give up root's right to write to read-only files."""
    libc = ctypes.CDLL(None, use_errno=True)
    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION, 0), (ctypes.c_uint32 * 6)()
    assert libc.capget(header, sets) == 0, os.strerror(ctypes.get_errno())
    for effective_or_permitted in (0, 1):
        sets[effective_or_permitted] &= ~_CAP_DAC_OVERRIDE
    assert libc.capset(header, sets) == 0, os.strerror(ctypes.get_errno())
