"""Count the requests in a sliding window of time, and hold them to a limit."""

import math
from collections import deque
from typing import NamedTuple

# Replies are counted in steps of time, so that a window has few entries at any quota.
STEP = 0.25
# A request counts for this many seconds longer, in case the server's clock runs a little slower than ours.
_MARGIN = 0.1


class Limit(NamedTuple):
    requests: float
    seconds: float


class Window:
    """A sliding window that counts each request from its reply, as the server may have seen it as late as that.

    Requests that stay within a sliding window also stay within a fixed window of the same length.
    """

    def __init__(self, limit: Limit) -> None:
        self.requests = max(math.floor(limit.requests), 1)
        self.seconds = limit.seconds / min(limit.requests, 1)
        self._replies: deque[tuple[float, int]] = deque()
        self._total = 0

    def add(self, at: float, count: int) -> None:
        self._total += count
        if self._replies and at <= self._replies[-1][0]:
            at, earlier = self._replies.pop()
            count += earlier
        self._replies.append((at, count))

    def replies(self, now: float) -> list[tuple[float, int]]:
        """Return (time of reply, number of requests) for the requests that still count."""
        self._expire(now)
        return list(self._replies)

    def used(self, now: float, in_flight: int) -> float:
        """Return the fraction of the limit that is taken up."""
        self._expire(now)
        return (self._total + in_flight) / self.requests

    def wait(self, now: float, in_flight: int, share: float) -> float:
        """Return the seconds until there can be room for one more request within this fraction of the limit."""
        self._expire(now)
        # Half of a limit of one request is still one, or two processes would wait for each other for ever.
        allowed = max(math.floor(round(self.requests * share, 6)), share >= 0.5)
        excess = self._total + in_flight - allowed
        if excess < 0:
            return 0
        for at, count in self._replies:
            if (excess := excess - count) < 0:
                return self._end(at) - now
        return self.seconds

    def _end(self, at: float) -> float:
        return at + self.seconds + _MARGIN

    def _expire(self, now: float) -> None:
        while self._replies and self._end(self._replies[0][0]) <= now:
            self._total -= self._replies.popleft()[1]
