"""Spend an account's quota evenly. Even spacing satisfies fixed and sliding windows alike."""

import threading

from kiwisync.clock import Clock, Halt

# Requests reach the server a little earlier or later than they leave, so the pace keeps some slack.
_SLACK = 1.015
_SLOWDOWN, _MAX_SLOWDOWN, _RECOVERY = 1.3, 8.0, 0.997


class Pacer:
    def __init__(self, per_minute: float, clock: Clock) -> None:
        self._interval = 60 / per_minute * _SLACK
        self._clock = clock
        self._turn = threading.Lock()
        self._state = threading.Lock()
        self._next = self._paused_until = float("-inf")
        self._slowdown = 1.0
        self._throttled = False

    def wait(self, halt: Halt) -> None:
        """Return when one request may leave."""
        with self._turn:
            while (left := max(self._next, self._paused_until) - self._clock.monotonic()) > 0:
                self._clock.sleep(left, halt)
            halt.check()
            interval = self._interval * self._slowdown
            # Oversleeping is made up for, but idle time never turns into a burst.
            self._next = self._clock.monotonic() + interval + (left if -left < interval / 2 else 0)

    def pause(self, seconds: float) -> None:
        with self._state:
            self._paused_until = max(self._paused_until, self._clock.monotonic() + seconds)

    def throttled(self) -> None:
        """Slow down after a 429: once, however many requests in flight get the same answer."""
        with self._state:
            if not self._throttled:
                self._slowdown = min(self._slowdown * _SLOWDOWN, _MAX_SLOWDOWN)
            self._throttled = True

    def accepted(self) -> None:
        with self._state:
            if self._clock.monotonic() >= self._paused_until:
                self._throttled = False
                self._slowdown = max(self._slowdown * _RECOVERY, 1.0)
