"""Provide the clock and the request to stop, as small objects that tests can replace."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

CLOCK_SKEW = timedelta(minutes=5)
"""Two clocks may differ by this much before one of them counts as wrong."""


class Stopped(Exception):
    """The run was asked to end. What is committed stays, and the next run goes on from there."""


class Halt:
    """A Halt is a request to stop. It also counts as set once its parent is set, or `after` seconds have passed."""

    def __init__(self, parent: "Halt | None" = None, after: float | None = None) -> None:
        self._parent = parent
        self._deadline = None if after is None else time.monotonic() + after
        self._set = False
        self.may_interrupt = False

    def set(self) -> None:
        # This is a plain flag and not an Event, because a signal handler must not take a lock.
        self._set = True

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let Ctrl-C raise KeyboardInterrupt inside the block. Use it only for work that writes nothing."""
        self.may_interrupt = True
        try:
            yield
        finally:
            self.may_interrupt = False

    @property
    def expired(self) -> bool:
        return self._deadline is not None and time.monotonic() >= self._deadline

    def is_set(self) -> bool:
        return self._set or self.expired or (self._parent is not None and self._parent.is_set())

    def check(self) -> None:
        if self.is_set():
            raise Stopped


class Clock:
    def now(self) -> datetime:
        return datetime.now(UTC)

    def monotonic(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float, halt: Halt) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            halt.check()
            time.sleep(min(left, 0.2))


class ApiClock:
    """This clock tells this machine's time, unless an API's replies show that to be wrong. It then tells the API's."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._heard: tuple[datetime, float] | None = None

    @property
    def has_heard(self) -> bool:
        return self._heard is not None

    def hear(self, server_time: datetime) -> None:
        self._heard = server_time, self._clock.monotonic()

    def now(self) -> datetime:
        own = self._clock.now()
        if self._heard is None:
            return own
        server_time, heard_at = self._heard
        theirs = server_time + timedelta(seconds=self._clock.monotonic() - heard_at)
        return own if abs(own - theirs) <= CLOCK_SKEW else theirs
