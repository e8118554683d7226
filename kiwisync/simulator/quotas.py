"""These classes simulate the ways in which a server may count requests against a rate limit."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Protocol


class Quota(Protocol):
    limit: int
    seconds: float

    def left(self, now: float) -> int:
        """Return how many requests would be admitted now."""

    def reset(self, now: float) -> float:
        """Return the seconds until more requests would be admitted."""

    def spend(self, now: float) -> None: ...


@dataclass
class SlidingWindow:
    limit: int
    seconds: float = 60
    _admitted: deque[float] = field(default_factory=deque, init=False)

    def left(self, now: float) -> int:
        while self._admitted and self._admitted[0] + self.seconds <= now:
            self._admitted.popleft()
        return self.limit - len(self._admitted)

    def reset(self, now: float) -> float:
        return self._admitted[0] + self.seconds - now if self._admitted else 0

    def spend(self, now: float) -> None:
        self._admitted.append(now)


@dataclass
class FixedWindow:
    limit: int
    seconds: float = 60
    opened: float = 0
    """One window starts at this time, and the others are counted from it."""
    _used: int = field(default=0, init=False)

    def left(self, now: float) -> int:
        if passed := (now - self.opened) // self.seconds:
            self.opened, self._used = self.opened + passed * self.seconds, 0
        return self.limit - self._used

    def reset(self, now: float) -> float:
        return self.opened + self.seconds - now

    def spend(self, now: float) -> None:
        self._used += 1


@dataclass
class TokenBucket:
    """The bucket refills at the rate of the limit, and allows a burst of at most `size` requests."""

    limit: int
    seconds: float = 60
    size: int = 10
    _full_at: float = field(default=-math.inf, init=False)

    def left(self, now: float) -> int:
        return self.size - math.ceil(self._missing(now))

    def reset(self, now: float) -> float:
        return (self._missing(now) % 1 or 1) * self.seconds / self.limit

    def spend(self, now: float) -> None:
        self._full_at = max(self._full_at, now) + self.seconds / self.limit

    def _missing(self, now: float) -> float:
        return round(max(self._full_at - now, 0) * self.limit / self.seconds, 6)
