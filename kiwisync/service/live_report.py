"""Serve `GET /report` with a thread and connections of its own, so that it never holds up a delivery."""

import asyncio
import base64
import hashlib
import hmac
import logging
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import UTC

from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from kiwisync.clock import Clock
from kiwisync.errors import DatabaseError, UsageError
from kiwisync.languages import locale_of
from kiwisync.report import render
from kiwisync.report.controls import Form
from kiwisync.report.notices import notice
from kiwisync.report.wording import Wording
from kiwisync.settings.model import Settings
from kiwisync.store.database import Database

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="kiwisync", charset="UTF-8"'}
_AFTER_A_GUESS_SECONDS = 1.0
_COOKIE = "kiwisync_known"
_MOST_WAITING = 10
_FRESH_SECONDS = 2.0
"""The last page is served again for this long, instead of being rendered anew."""


class _Queue:
    """This lets requests in one at a time. Callers check `is_full` first, so that requests cannot pile up."""

    def __init__(self) -> None:
        self._lock, self._length = asyncio.Lock(), 0

    @property
    def is_full(self) -> bool:
        return self._length >= _MOST_WAITING

    async def __aenter__(self) -> None:
        self._length += 1
        try:
            await self._lock.acquire()
        finally:
            self._length -= 1

    async def __aexit__(self, *exception: object) -> None:
        self._lock.release()


class LiveReport:
    """This checks the password, slows down guessing, and renders one report at a time."""

    def __init__(self, settings: Settings, names: Sequence[str]) -> None:
        Wording(settings.language, UTC)  # An unknown language fails here, at the start, and not on each request.
        self._settings, self._names = settings, names
        self._database = Database(
            settings.database_url, settings.schema, read_only=True, max_connections=settings.max_connections
        )
        self._worker, self._logins, self._pages = ThreadPoolExecutor(1), _Queue(), _Queue()
        self._last: tuple[Form, float, str] | None = None
        self._rest_until, self._known = 0.0, secrets.token_urlsafe()

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
        self._database.close()

    def routes(self) -> list[Route]:
        async def home(request: Request) -> Response:
            # The address is relative, so that it holds behind a proxy that adds a prefix.
            return RedirectResponse(f"report?{request.url.query}".removesuffix("?"), headers=_HEADERS)

        return [Route("/", home), Route("/report", self.answer)]

    async def answer(self, request: Request) -> Response:
        def given(name: str) -> str | None:
            return request.query_params.get(name, "").strip() or None

        language = given("language") or self._settings.language

        def refuse(status: int, name: str, headers: dict[str, str] | None = None, **values: str) -> Response:
            return _plain(status, notice(name, language, self._settings.language, **values), headers)

        if (offered := _password(request)) is None:
            return refuse(401, "sign in", _CHALLENGE)
        is_right = _is_same(offered, self._settings.report_password or "")
        # A right password waits in the queue too, or a quick answer would reveal it to someone who is guessing. Only
        # a browser that has signed in before skips the queue, so that guessing cannot lock the owner out.
        if not (is_right & _is_same(request.cookies.get(_COOKIE, ""), self._known)):
            if self._logins.is_full:
                return refuse(429, "guessing", {"Retry-After": "10"})
            async with self._logins:
                if not is_right:
                    log.warning("GET /report 401 wrong password", extra={"action": "report"})
                    await asyncio.sleep(_AFTER_A_GUESS_SECONDS)
                    return refuse(401, "wrong password", _CHALLENGE)

        names = tuple(self._names)
        form = Form(
            given("since"), given("until"), given("account"), language, names, given("period"), given("product")
        )
        if form.account and form.account not in names:
            return refuse(400, "no account", given=form.account, known=", ".join(names))
        if locale_of(language) is None:
            return refuse(400, "no language", given=language)
        if self._pages.is_full:
            return refuse(503, "busy", {"Retry-After": "5"})
        try:
            async with self._pages:
                page = await asyncio.wrap_future(self._worker.submit(self._page, form))
        except UsageError as error:
            return _plain(400, str(error))
        except DatabaseError as error:
            log.error(f"Could not make the report: {error}", extra={"action": "report"})
            return refuse(503, "no database", {"Retry-After": "10", "Refresh": _refresh(request, 10)})
        response = HTMLResponse(page, headers=_HEADERS | {"Refresh": _refresh(request, 60)})
        response.set_cookie(_COOKIE, self._known, httponly=True, samesite="strict")
        return response

    def _page(self, form: Form) -> str:
        if self._last and self._last[0] == form and time.monotonic() - self._last[1] < _FRESH_SECONDS:
            return self._last[2]
        # Python runs one thread at a time. Resting as long as the last page took leaves the receiver half of the CPU.
        time.sleep(max(self._rest_until - time.monotonic(), 0))
        spent = time.thread_time()
        names = [form.account] if form.account else self._names
        settings = replace(self._settings, language=form.language)
        page = render(self._database, settings, names, Clock().now(), None, None, form)
        self._last, self._rest_until = (form, time.monotonic(), page), time.monotonic() + time.thread_time() - spent
        return page


def closed_routes(reason: str, language: str) -> list[Route]:
    """Return the routes of a server that has no report. They answer with the notice `reason`, on how to open it."""

    async def explain(request: Request) -> Response:
        return _plain(200 if request.scope["path"] == "/" else 404, notice(reason, language))

    return [Route("/", explain), Route("/report", explain)]


def _password(request: Request) -> str | None:
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(credentials).decode(errors="replace").partition(":")[2]
    return None


def _is_same(offered: str, secret: str) -> bool:
    """Compare the hashes, which have a fixed length, so that the time taken does not reveal the secret's length."""
    return hmac.compare_digest(*(hashlib.sha256(text.encode(errors="replace")).digest() for text in (offered, secret)))


def _plain(status: int, text: str, headers: dict[str, str] | None = None) -> Response:
    return PlainTextResponse(f"{text}\n", status, _HEADERS | (headers or {}))


def _refresh(request: Request, seconds: int) -> str:
    """The header names the address, because a browser would only scroll to a fragment such as #sales, not reload."""
    return f"{seconds}; url=report?{request.query_params}".removesuffix("?")
