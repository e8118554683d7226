"""What every simulated account has: products, a quota, latency and faults."""

import math
import random
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from kiwisync.clock import Clock

Payload = dict[str, Any]
Damage = Literal["reset", "truncate", "stall", "trickle"]


@dataclass
class Request:
    method: str
    path: str
    query: dict[str, str]
    """With the fields of a posted form."""
    headers: dict[str, str]
    status: int = 0
    at: float = 0.0


@dataclass
class Response:
    status: int = 200
    body: Any = None
    """Bytes are sent as they are, anything else as JSON."""
    headers: dict[str, str] = field(default_factory=dict)
    damage: Damage | None = None


Fault = int | Damage | Literal["html"] | Response


class Upstream:
    platform: ClassVar[str]
    credentials: ClassVar[dict[str, str]]

    def __init__(self, base_url: str, clock: Clock, seed: int) -> None:
        self.base_url, self.clock = base_url, clock
        self.random = random.Random(f"{self.platform}-{seed}")
        self.lock = threading.RLock()
        self.products: dict[str, Payload] = {}
        self.requests: list[Request] = []
        self.latency: tuple[float, float] = (0, 0)
        self.quotas: list[tuple[int, float]] = []
        """Each is a number of requests and a sliding window in seconds."""
        self.rate_headers = False
        self.page_cap = 10_000
        """Pages are never larger than this, whatever is asked."""
        self.intercept: Callable[[Request], Fault | None] = lambda request: None
        """Sees each request first. It may change the account, or return a fault."""
        self.pending_faults: list[tuple[str, Fault]] = []
        self._admitted: deque[float] = deque(maxlen=10_000)

    @property
    def options(self) -> dict[str, str]:
        """Settings that reach this account, at the pace of its first quota."""
        per_minute = self.quotas[0][0] * 60 / self.quotas[0][1] if self.quotas else 6_000_000
        return {**self.credentials, "base_url": self.base_url, "requests_per_minute": f"{per_minute:.0f}"}

    def fail(self, fault: Fault, times: int = 1, path: str = "") -> None:
        """Spoil the next requests whose path contains `path`."""
        with self.lock:
            self.pending_faults += [(path, fault)] * times

    def heal(self) -> None:
        with self.lock:
            self.pending_faults.clear()

    def respond(self, request: Request) -> Response:
        with self.lock:
            request.at = self.clock.monotonic()
            self.requests.append(request)
            wait, remaining = self._admit(request.at)
            response = self.too_many(wait) if wait else self._answer_or_fail(request)
            if self.rate_headers and self.quotas:
                limit, window = self.quotas[0]
                oldest = next(at for at in self._admitted if at > request.at - window)
                reset = math.ceil(oldest + window - request.at)
                for name, value in {"Limit": limit, "Remaining": remaining, "Reset": reset}.items():
                    response.headers[f"X-RateLimit-{name}"] = str(value)
            request.status = response.status
            return response

    def answer(self, request: Request) -> Response:
        raise NotImplementedError

    def error(self, status: int, code: str, message: str) -> Response:
        raise NotImplementedError

    def too_many(self, wait: float) -> Response:
        response = self.error(429, "rate_limit_exceeded", "Too many requests.")
        if self.rate_headers:
            response.headers["Retry-After"] = str(math.ceil(wait))
        return response

    def one(self, found: Payload | None) -> Response:
        return Response(200, found) if found else self.error(404, "not_found", "There is none with that id.")

    def _answer_or_fail(self, request: Request) -> Response:
        fault = self.intercept(request)
        queued = next((item for item in self.pending_faults if item[0] in request.path), None)
        if fault is None and queued:
            self.pending_faults.remove(queued)
            fault = queued[1]
        if isinstance(fault, Response):
            return fault
        if isinstance(fault, int):
            return self.too_many(1) if fault == 429 else self.error(fault, "failure", "A simulated failure.")
        if fault == "html":
            return Response(200, b"<html><h1>One moment</h1></html>", {"Content-Type": "text/html"})
        response = self.answer(request)
        response.damage = fault
        return response

    def _admit(self, now: float) -> tuple[float, int]:
        """The wait if the request is refused, and what is left of the tightest quota."""
        remaining = []
        for limit, window in self.quotas:
            recent = [at for at in self._admitted if at > now - window]
            if len(recent) >= limit:
                return recent[0] + window - now, 0
            remaining.append(limit - len(recent) - 1)
        self._admitted.append(now)
        return 0, min(remaining, default=0)
