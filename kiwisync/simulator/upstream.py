"""This module has what all simulated accounts share: products, a rate limit, latency and injected faults."""

import math
import random
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from kiwisync.clock import Clock
from kiwisync.simulator.quotas import Quota

Payload = dict[str, Any]
Damage = Literal["reset", "truncate", "stall", "trickle"]


@dataclass
class Request:
    method: str
    path: str
    query: dict[str, str]
    """This holds the query's parameters, and also the fields of a posted form."""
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
        self.quotas: list[Quota] = []
        self.rate_headers = False
        self.page_cap = 10_000
        """Pages are never larger than this, whatever is asked."""
        self.intercept: Callable[[Request], Fault | None] = lambda request: None
        """This hook sees each request first. It may change the account, or return a fault."""
        self.pending_faults: list[tuple[str, Fault]] = []

    @property
    def options(self) -> dict[str, str]:
        """Return the account settings with which kiwisync reaches this account, at the rate of its first quota."""
        per_minute = self.quotas[0].limit * 60 / self.quotas[0].seconds if self.quotas else 6_000_000
        return {**self.credentials, "base_url": self.base_url, "requests_per_minute": f"{per_minute:.0f}"}

    def fail(self, fault: Fault, times: int = 1, path: str = "") -> None:
        """Answer the next `times` requests whose path contains `path` with this fault."""
        with self.lock:
            self.pending_faults += [(path, fault)] * times

    def heal(self) -> None:
        with self.lock:
            self.pending_faults.clear()

    def respond(self, request: Request) -> Response:
        with self.lock:
            request.at = self.clock.monotonic()
            self.requests.append(request)
            wait = self._admit(request.at)
            response = self._answer_or_fail(request) if wait is None else self.too_many(wait)
            if self.rate_headers and self.quotas:
                tightest = min(self.quotas, key=lambda quota: quota.left(request.at))
                remaining, reset = tightest.left(request.at), math.ceil(tightest.reset(request.at))
                for name, value in {"Limit": tightest.limit, "Remaining": remaining, "Reset": reset}.items():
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

    def _admit(self, now: float) -> float | None:
        """Count a request against the quotas. Return the seconds to wait if it is refused, and otherwise None."""
        if waits := [quota.reset(now) for quota in self.quotas if quota.left(now) <= 0]:
            return max(waits)
        for quota in self.quotas:
            quota.spend(now)
        return None
