"""Send one stream's requests, with pacing, retries and counts. httpx's errors are translated into ours here."""

import logging
import random
import statistics
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import httpx
import tenacity

from kiwisync.clock import Halt, Stopped
from kiwisync.errors import MORE_FILES, CredentialsError, PlatformError, RefusedError, UnavailableError
from kiwisync.http.pacer import Pacer
from kiwisync.http.proxy import refuses_login
from kiwisync.http.reply import Reply
from kiwisync.http.session import Session
from kiwisync.jsontext import LimitError

log = logging.getLogger(__name__)

MAX_WAIT = 15 * 60
_MAX_BACKOFF = 60
_MAX_RESENDS = 4
_LATENCIES_KEPT = 10_000

Params = Mapping[str, str | int]
Check = Callable[[Any], bool]


class _Transient(Exception):
    """A request failed in a way that a retry may fix."""

    def __init__(
        self, what: str, wait: float | None = None, throttled: bool = False, advice: str = "Try again later."
    ) -> None:
        super().__init__(what)
        self.wait, self.throttled, self.advice = wait, throttled, advice


_IS_TRANSIENT = tenacity.retry_if_exception_type(_Transient)


class Traffic:
    """Traffic counts a run's requests by status (`error` if no reply came), their retries and their latency."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.retries = 0
        self.cut_short: str | None = None
        """This describes a request that had failed more than once when the run was stopped."""
        self.answered_at: float | None = None
        """This is the monotonic time of the last successful reply."""
        self._latencies: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._lock = threading.Lock()

    def count(self, status: str, seconds: float) -> None:
        with self._lock:
            self.statuses[status] += 1
            self._latencies.append(seconds * 1000)

    def retried(self) -> None:
        with self._lock:
            self.retries += 1

    def figures(self) -> dict[str, Any]:
        with self._lock:
            ordered = sorted(self._latencies)
            return {
                "requests": self.statuses.total(),
                "requests_by_status": dict(self.statuses),
                "retries": self.retries,
                "latency_median_ms": round(statistics.median(ordered)) if ordered else None,
                "latency_p95_ms": round(ordered[int(len(ordered) * 0.95)]) if ordered else None,
            }


def is_object(body: Any) -> bool:
    return isinstance(body, dict)


class Client:
    def __init__(
        self,
        session: Session,
        halt: Halt,
        max_attempts: int | None = None,
        traffic: Traffic | None = None,
        share: Pacer | None = None,
    ) -> None:
        """If `share` is given, it limits this client to a part of the quota and leaves the rest to other clients."""
        self.session, self.halt, self._share = session, halt, share
        self.clock, self.round_seconds = session.clock, session.round_seconds
        self.max_attempts = max_attempts or session.max_attempts
        self.traffic = traffic or Traffic()

    def impatient(self) -> "Client":
        """Return a copy that tries each request at most twice, for finding out quickly whether the API is up."""
        return Client(self.session, self.halt, min(self.max_attempts, 2), self.traffic, self._share)

    def get(self, path: str, params: Params | None = None, expect: Check = is_object) -> Reply:
        """Return a 2xx reply whose body passes `expect`. A reply whose body does not pass is retried."""
        return self._retry("GET", path, lambda: self._send_authorised(path, params), expect)

    def find(self, path: str) -> dict[str, Any] | None:
        """Fetch one object, or return None if the API says that it does not exist."""

        def gone(reply: Reply) -> bool:
            # Every platform's errors are JSON. Anything else is a proxy's, and says nothing about the object.
            return reply.status in (404, 410) and is_object(reply.body)

        reply = self._retry("GET", path, lambda: self._send_authorised(path), is_object, gone)
        return None if gone(reply) else dict(reply.body)

    def post_form(self, path: str, form: Mapping[str, str], expect: Check) -> Reply:
        def attempt() -> Reply:
            with self.session.pacer.turn(self.halt):
                return self._send("POST", path, data=form)

        return self._retry("POST", path, attempt, expect)

    def _retry(
        self,
        method: str,
        path: str,
        attempt: Callable[[], Reply],
        expect: Check,
        accept: Callable[[Reply], bool] = lambda reply: False,
    ) -> Reply:
        what = f"{method} {path}"
        failures: list[_Transient] = []

        def before_sleep(state: tenacity.RetryCallState) -> None:
            failures.append(_failure(state))
            self._before_sleep(what, state)

        retrying = tenacity.Retrying(
            retry=_IS_TRANSIENT,
            stop=lambda state: state.attempt_number >= self._attempts(_failure(state)),
            wait=_wait,
            before_sleep=before_sleep,
            sleep=lambda seconds: self.session.clock.sleep(seconds, self.halt),
            reraise=True,
        )
        try:
            return retrying(lambda: reply if accept(reply := attempt()) else self._check_reply(what, reply, expect))
        except _Transient as error:
            message = f"{what} failed {len(failures) + 1} times, last with {error}. {error.advice}"
            # Being throttled is about the account, so it never counts against one record.
            raise (PlatformError if error.throttled else UnavailableError)(message) from None
        except Stopped:
            if len(failures) > 1 and not failures[-1].throttled:
                self.traffic.cut_short = f"{what} had failed {len(failures)} times, last with {failures[-1]}"
            raise
        except CredentialsError as error:
            raise type(error)(self.session.redact(str(error))) from None
        finally:
            # This state refers back to `retrying`, and such cycles would pile up until garbage is collected.
            retrying.iter_state.reset()

    def _attempts(self, failure: _Transient) -> int:
        """Return how many attempts are allowed. A 429 shows that the API is up, so it always gets the full number."""
        return self.session.max_attempts if failure.throttled else self.max_attempts

    def _send_authorised(self, path: str, params: Params | None = None) -> Reply:
        auth = self.session.auth
        for _ in range(_MAX_RESENDS):
            headers = None
            while headers is None:  # a token can lapse while the request waits for its turn
                auth.prepare(self)
                share = self._share.turn(self.halt) if self._share else nullcontext()
                with share, self.session.pacer.turn(self.halt):
                    if (headers := auth.headers()) is not None:
                        reply = self._send("GET", path, params=params, headers=headers)
            if not auth.must_resend(headers, reply):
                break
        return reply

    def _send(self, method: str, path: str, **parts: Any) -> Reply:
        started, left_at, status = time.monotonic(), self.clock.monotonic(), "error"
        try:
            reply = self.session.send(method, path, **parts)
            status = str(reply.status)
        except httpx.RequestError as error:
            self.halt.check()
            raise self._transport_error(error) from None
        except LimitError as error:
            raise RefusedError(f"The reply to {method} {path} is refused: {error}.") from None
        finally:
            self.traffic.count(status, time.monotonic() - started)
        if reply.status == 429:
            self.session.pacer.throttled(left_at)
        if log.isEnabledFor(logging.DEBUG):
            self._log(logging.DEBUG, "request", f"{method} {path}: {self.session.redact(reply.describe())}")
        return reply

    def _transport_error(self, error: httpx.RequestError) -> Exception:
        what = self.session.redact(f"{type(error).__name__}: {error}").rstrip(".")
        if "too many open files" in what.lower():
            return _Transient(what, advice=MORE_FILES)
        if (proxy := self.session.proxy) is None:
            return _Transient(what)
        if refuses_login(error):
            return CredentialsError(
                f"The proxy in {proxy.variable} refused the login ({what}). "
                "Check the proxy's user and password, and percent-encode any symbol in them."
            )
        return _Transient(f"{what}, through the proxy in {proxy.variable}", advice="Check the proxy, then run again.")

    def _check_reply(self, what: str, reply: Reply, expect: Check) -> Reply:
        """Return the reply if it is good. Otherwise raise `_Transient` to have it retried, or a final error."""
        session = self.session
        now = session.clock.now()
        reset = reply.quota_reset(now, session.pacer.in_flight)
        if reply.status < 300 and expect(reply.body):
            session.pacer.accepted()
            self.traffic.answered_at = self.clock.monotonic()
            # A longer wait is not taken here. The next request gets a 429, which reports it.
            if reset is not None and reset <= MAX_WAIT:
                session.pacer.pause(reset)
            return reply
        described = session.redact(reply.describe())
        if reply.status < 300:
            raise _Transient(f"{described}, but not the expected JSON")
        if reply.status < 400:
            raise PlatformError(f"{what} was redirected ({described}), which is never followed. Check the base URL.")
        if reply.status < 500 and reply.status not in (408, 429):
            raise RefusedError(f"{what} was refused with {described.rstrip('.')}.", reply.status)
        asked = (reply.retry_after(now), session.wait_in_body and session.wait_in_body(reply), reset)
        wait = next((seconds for seconds in asked if seconds is not None), None)
        if wait is not None and wait > MAX_WAIT:
            raise PlatformError(
                f"{what} got {described}, with a request to wait {wait / 60:.0f} minutes. "
                "The run ends here; run it again after that."
            )
        raise _Transient(described, wait, throttled=reply.status == 429)

    def _before_sleep(self, what: str, state: tenacity.RetryCallState) -> None:
        error = _failure(state)
        if error.throttled or error.wait:
            self.session.pacer.pause(state.upcoming_sleep)
        self.traffic.retried()
        attempts = f"attempt {state.attempt_number} of {self._attempts(error)}"
        self._log(logging.WARNING, "retry", f"{what}: {error}; {attempts}, waiting {state.upcoming_sleep:.1f} s")

    def _log(self, level: int, action: str, message: str) -> None:
        log.log(level, message, extra={"action": action, "account": self.session.account})


def _failure(state: tenacity.RetryCallState) -> _Transient:
    error = state.outcome and state.outcome.exception()
    assert isinstance(error, _Transient)
    return error


def _wait(state: tenacity.RetryCallState) -> float:
    backoff = min(2.0 ** min(state.attempt_number - 1, 10), _MAX_BACKOFF) * random.uniform(1, 1.25)
    # A requested wait of zero is obeyed only once, because repeating it would use up every attempt at once.
    asked = _failure(state).wait
    return asked if asked or (asked == 0 and state.attempt_number == 1) else backoff
