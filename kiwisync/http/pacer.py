"""Keep an account's requests within its quota."""

import logging
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from kiwisync.clock import Clock, Halt
from kiwisync.http.window import STEP, Limit, Window

log = logging.getLogger(__name__)

# Requests reach the server a little earlier or later than they leave, so the even pace keeps some slack.
_SLACK = 1.015
_SLOWDOWN, _MAX_SLOWDOWN, _RECOVERY = 1.3, 8.0, 0.997
_WORTH_TELLING = 5


class Pacer:
    """A Pacer decides when each request may be sent. Its times are those of the monotonic clock.

    Requests go without delay while the quota has room. After the API has answered 429, they are spaced evenly.
    """

    def __init__(self, account: str, limits: Sequence[Limit], clock: Clock) -> None:
        self._account, self._clock = account, clock
        self._windows = [Window(limit) for limit in limits]
        self.longest = max(self._windows, key=lambda window: window.seconds)
        self.shortest = min(self._windows, key=lambda window: window.seconds)
        self._interval = max(limit.seconds / limit.requests for limit in limits) * _SLACK
        self._turn = threading.Lock()
        self._state = threading.Lock()
        self._next = self._paused_until = -math.inf
        self._slowdown = 1.0
        self._throttled = False
        self.is_even = False
        self.in_flight = self.sent = 0
        self.last_refused: float | None = None
        """This is when the latest request that got a 429 was sent."""
        self.share = 1.0
        """Requests keep to this fraction of each limit, because another process has the rest."""
        self.renew_share: Callable[[], float] = lambda: math.inf
        """This is called before each request. It may change `share`, and returns the seconds for which that holds."""

    def resume(self, replies: Iterable[tuple[float, int]], is_even: bool) -> None:
        """Count the requests of earlier runs, given as (time of reply, number of requests), oldest first."""
        self.is_even = is_even
        for at, count in replies:
            self._count(at, count)

    def spent(self) -> list[tuple[float, int]]:
        """Return the requests that still count against the quota, in the form that `resume` takes."""
        with self._state:
            return self.longest.replies(self._clock.monotonic())

    def used(self) -> float:
        """Return the fraction that is taken up of the fullest limit."""
        with self._state:
            return max(window.used(self._clock.monotonic(), self.in_flight) for window in self._windows)

    @contextmanager
    def turn(self, halt: Halt) -> Iterator[None]:
        """Wait until a request may be sent, and count it as in flight until the block ends."""
        self._wait(halt)
        try:
            yield
        finally:
            with self._state:
                self.in_flight -= 1
                self._count(math.ceil(self._clock.monotonic() / STEP) * STEP, 1)

    def pause(self, seconds: float) -> None:
        with self._state:
            self._paused_until = max(self._paused_until, self._clock.monotonic() + seconds)

    def throttled(self, left_at: float) -> None:
        """Slow down after a 429: once, however many requests in flight get the same answer."""
        with self._state:
            # The first 429 only switches to the even pace. A 429 at the even pace shows that this is too fast as well.
            if self.is_even and not self._throttled:
                self._slowdown = min(self._slowdown * _SLOWDOWN, _MAX_SLOWDOWN)
            self.is_even = self._throttled = True
            self.last_refused = max(left_at, self.last_refused or left_at)

    def accepted(self) -> None:
        with self._state:
            if self._clock.monotonic() >= self._paused_until:
                self._throttled = False
                self._slowdown = max(self._slowdown * _RECOVERY, 1.0)

    def _count(self, at: float, count: int) -> None:
        for window in self._windows:
            window.add(at, count)

    def _wait(self, halt: Halt) -> None:
        with self._turn:
            halt.check()
            has_told = False
            while True:
                share_lasts = self.renew_share()
                if (left := self._take()) <= 0:
                    return
                if left >= _WORTH_TELLING and not has_told:
                    has_told = True
                    self._tell_of_wait(left)
                self._clock.sleep(left if self.share == 1 else min(left, share_lasts), halt)
                halt.check()

    def _tell_of_wait(self, seconds: float) -> None:
        message = f"Waiting {seconds:.0f} s until the API's quota allows the next request."
        if self.share < 1:
            message = "Waiting for the API's quota, part of which another kiwisync process has claimed."
        log.info(message, extra={"action": "quota_wait", "account": self._account})

    def _take(self) -> float:
        """Count a request as in flight and return 0 if it may be sent now. Otherwise return the seconds to wait."""
        with self._state:
            now = self._clock.monotonic()
            left = max(self._next, self._paused_until) - now
            if (wait := max(left, *(window.wait(now, self.in_flight, self.share) for window in self._windows))) > 0:
                return wait
            self.in_flight += 1
            self.sent += 1
            if self.is_even:
                interval = self._interval * self._slowdown / max(self.share, 0.5)
                # Oversleeping is made up for, but idle time never turns into a burst.
                self._next = now + interval + (left if -left < interval / 2 else 0)
            return 0
