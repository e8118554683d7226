"""A clock that moves only when it is told to."""

import threading
import time
from datetime import UTC, datetime, timedelta

from kiwisync.clock import Clock


class StillClock(Clock):
    """A sleeper wakes when the test has moved the time past its end."""

    def __init__(self, start=None):
        self._start, self._passed, self._moved = start or datetime.now(UTC), 0.0, threading.Condition()
        self.sleepers = {}

    def now(self):
        return self._start + timedelta(seconds=self._passed)

    def monotonic(self):
        return self._passed

    def sleep(self, seconds, halt):
        with self._moved:
            end = self.sleepers[threading.current_thread()] = self._passed + seconds
            try:
                while self._passed < end:
                    halt.check()
                    self._moved.wait(0.05)
            finally:
                del self.sleepers[threading.current_thread()]

    def advance(self, **span):
        with self._moved:
            self._passed += timedelta(**span).total_seconds()
            self._moved.notify_all()

    def has_asleep(self, threads):
        with self._moved:
            return all(self.sleepers.get(thread, 0) > self._passed for thread in threads)

    def wait_for(self, threads):
        """Wait until each of these threads has done what was due."""
        deadline = time.monotonic() + 60
        while not self.has_asleep(threads):
            assert time.monotonic() < deadline, "the periodic tasks never came to rest"
            time.sleep(0.002)
