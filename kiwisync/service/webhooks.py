"""The HTTP routes that receive webhooks and report the receiver's health."""

import asyncio
import logging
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
from kiwisync.platforms.webhooks import Request, Route
from kiwisync.service.receiver import Receiver
from kiwisync.settings.model import Account, Settings

log = logging.getLogger(__name__)

MAX_BODY = 2**20
_BODY_SECONDS = 30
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


def routes(endpoints: dict[str, Endpoint], receiver: Receiver) -> list[HttpRoute]:
    async def receive(request: HttpRequest) -> Response:
        path = request.scope["path"].rstrip("/")
        status, detail = (
            await _answer(request, endpoints[path], receiver) if path in endpoints else (404, "no such route")
        )
        # Only a known path is logged: the query may hold the secret, and so may a mistyped path.
        line = f"POST {path if path in endpoints else '(unknown route)'} {status} {detail}"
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
