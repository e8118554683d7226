"""The HTTP routes that receive webhooks and report the receiver's health."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from starlette.requests import ClientDisconnect
from starlette.requests import Request as HttpRequest
from starlette.responses import JSONResponse, Response
from starlette.routing import Route as HttpRoute

from kiwisync.engine.selection import pick, secrets_of
from kiwisync.errors import DatabaseError
from kiwisync.jsontext import LimitError
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.webhooks import Request, Route
from kiwisync.service.receiver import Receiver
from kiwisync.settings.model import Account, Settings, describe
from kiwisync.settings.names import variable

log = logging.getLogger(__name__)

MAX_BODY = 2**20
_BODY_SECONDS = 30
_QUIET_SECONDS = 60
_COMMIT_SECONDS = 4.5  # Some senders give up after five seconds, and a 503 says more than a timeout.


@dataclass(frozen=True, repr=False)
class Endpoint:
    """One account's webhook route, with the secrets that it accepts."""

    account: Account
    route: Route
    secrets: list[str]


def open_endpoints(settings: Settings, names: Sequence[str] | None = None) -> dict[str, Endpoint]:
    """Return the endpoints that have a secret, by their path."""
    return {
        f"/webhooks/{name}{route.suffix}": Endpoint(account, route, secrets)
        for name, account in pick({account.name: account for account in settings.accounts}, names).items()
        for route, secrets in secrets_of(account).items()
    }


def missing_secrets(settings: Settings, names: Sequence[str] | None = None) -> dict[str, str]:
    """Return the name of the setting that would open each route that has no secret, by the route's path."""
    by_name, missing = {account.name: account for account in settings.accounts}, {}
    for name, account in pick(by_name, names).items():
        for route in _routes_of(account.platform):
            if route not in secrets_of(account):
                missing[f"/webhooks/{name}{route.suffix}"] = describe(account, route.setting)
    for platform in () if names else PLATFORMS.keys() - by_name.keys():
        missing |= {f"/webhooks/{platform}{it.suffix}": variable(platform, it.setting) for it in _routes_of(platform)}
    return missing


def _routes_of(platform: str) -> tuple[Route, ...]:
    webhooks = PLATFORMS[platform].webhooks
    return webhooks.routes if webhooks else ()


class _QuietLog:
    """This logs each warning at most once a minute, with the number of times that it was held back."""

    def __init__(self) -> None:
        self._due: dict[str, float] = {}
        self._held: Counter[str] = Counter()

    def warn(self, line: str) -> None:
        if (now := time.monotonic()) < self._due.get(line, now):
            self._held[line] += 1
            return
        self._due[line], held = now + _QUIET_SECONDS, self._held.pop(line, 0)
        log.warning(f"{line} ({held:,} more since the last such line)" if held else line, extra={"action": "delivery"})


def routes(endpoints: dict[str, Endpoint], missing: dict[str, str], receiver: Receiver) -> list[HttpRoute]:
    """Return the HTTP routes. `missing` is the result of `missing_secrets`."""
    quiet = _QuietLog()

    async def receive(request: HttpRequest) -> Response:
        path = request.scope["path"].rstrip("/")
        # Only a known path is logged: the query may hold the secret, and so may a mistyped path.
        if path in missing:
            quiet.warn(
                f"POST {path} 503 A webhook came, but {missing[path]} is not set, so it was not stored. Set it to the "
                "webhook's token or secret and restart kiwisync. Then resend what the platform has stopped retrying."
            )
            # The delivery is welcome once the secret is set, so the answer asks the sender to try again.
            return JSONResponse({"detail": "no secret is set yet; send it again"}, 503, {"Retry-After": "60"})
        if path not in endpoints:
            known = ", ".join(endpoints) or "none"
            quiet.warn(f"POST (unknown route) 404 Check the webhook's URL on the platform. Open routes: {known}.")
            return JSONResponse({"detail": "no such route"}, 404)
        status, detail = await _answer(request, endpoints[path], receiver)
        line = f"POST {path} {status} {detail}"
        log.log(logging.INFO if status == 200 else logging.WARNING, line, extra={"action": "delivery"})
        headers = {413: {"Connection": "close"}, 408: {"Connection": "close"}, 503: {"Retry-After": "5"}}.get(status)
        return JSONResponse({"detail": detail}, status, headers)

    async def healthz(request: HttpRequest) -> Response:
        if not await _is_committed(receiver.rehearse()):
            return JSONResponse({"status": "database unavailable"}, 503)
        if receiver.is_stuck:
            return JSONResponse({"status": "deliveries are stored but not processed"}, 503)
        return JSONResponse({"status": "ok"})

    return [HttpRoute("/webhooks/{rest:path}", receive, methods=["POST"]), HttpRoute("/healthz", healthz)]


async def _answer(request: HttpRequest, endpoint: Endpoint, receiver: Receiver) -> tuple[int, str]:
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            body = await _read_body(request)
    except (TimeoutError, ClientDisconnect):
        return 408, "the body did not arrive"
    if body is None:
        return 413, "the body is larger than 1 MiB"
    received = Request(body, request.headers, request.query_params, receiver.now())
    if not any(_is_authentic(endpoint.route, received, secret) for secret in endpoint.secrets):
        receiver.count_refusal(endpoint.account)
        return 401, "wrong signature or token"
    try:
        offer = receiver.offer(endpoint.account, endpoint.route.kind, received)
    except LimitError as error:
        return 400, str(error)
    return (200, "stored") if await _is_committed(offer) else (503, "not stored; send it again")


def _is_authentic(route: Route, request: Request, secret: str) -> bool:
    try:
        return route.is_authentic(request, secret)
    except (KeyError, ValueError):  # A header that the platform needs is missing or malformed.
        return False


async def _is_committed(offer: Future[None]) -> bool:
    try:
        await asyncio.wait_for(asyncio.wrap_future(offer), _COMMIT_SECONDS)
    except DatabaseError:  # The receiver has already logged the cause.
        return False
    except TimeoutError:
        why = f"the database took more than {_COMMIT_SECONDS} s. It is unreachable, or another session holds a lock"
        log.error(f"Could not commit deliveries: {why}.", extra={"action": "commit"})
        return False
    return True


async def _read_body(request: HttpRequest) -> bytes | None:
    """Return the body, or None as soon as it proves too large."""
    if int(request.headers.get("content-length", 0)) > MAX_BODY:
        return None
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY:
            return None
    return bytes(body)
