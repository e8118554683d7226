"""Two commands listen on a port: `serve` only receives webhooks, and `run` also syncs and serves the report."""

import logging
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import uvicorn
from starlette.applications import Starlette
from starlette.routing import Route

from kiwisync.commands import remap
from kiwisync.engine.job import Job, Runtime, open_job
from kiwisync.engine.selection import choose, only_receives, pick
from kiwisync.errors import DatabaseError, KiwisyncError, UsageError
from kiwisync.platforms import PLATFORMS
from kiwisync.service import webhooks
from kiwisync.service.live_report import LiveReport, closed_routes
from kiwisync.service.receiver import Receiver
from kiwisync.service.supervisor import syncing_in_background
from kiwisync.settings.model import Settings, external_id
from kiwisync.settings.names import variable, webhook_keys
from kiwisync.store.state import accounts

log = logging.getLogger(__name__)

_RETRY_SECONDS = 5


def serve(settings: Settings, names: Sequence[str] | None, host: str, port: int) -> None:
    if not (endpoints := webhooks.open_endpoints(settings, names)):
        wanted = [variable(platform, key) for platform in PLATFORMS for key in webhook_keys(platform)]
        raise UsageError(f"No webhook route has a secret. Set {' or '.join(wanted)}.")
    with (
        open_job("serve", settings, Runtime(), is_lasting=True) as job,
        _listen(host, port) as listener,
        _receiving(job, endpoints, names, _address(host, listener)) as routes,
    ):
        _answer([*routes, *closed_routes("only webhooks", settings.language)], listener)


def run(
    settings: Settings,
    names: Sequence[str] | None,
    host: str,
    port: int,
    on_start: Callable[[str], None] = lambda address: None,
) -> None:
    endpoints = webhooks.open_endpoints(settings, names)
    picked = pick({account.name: account for account in settings.accounts}, names)
    with_keys = [name for name, account in picked.items() if not only_receives(account)]
    synced = choose(settings, with_keys) if with_keys or not endpoints else []
    with ExitStack() as stack:
        report = stack.enter_context(closing(LiveReport(settings, list(picked))))
        job = _open_when_reachable(settings, stack)
        listener = stack.enter_context(_listen(host, port))
        address = _address(host, listener)
        stack.enter_context(syncing_in_background(job, synced, list(picked)))
        routes = stack.enter_context(_receiving(job, _of_known_accounts(job, endpoints), names, address, with_keys))
        if synced:
            log.info(f"Syncing {', '.join(with_keys)} into {job.database.label}.", extra={"action": "run"})
        routes += report.routes() if settings.report_password else closed_routes("no password", settings.language)
        where = (
            f"is at {address}/report"
            if settings.report_password
            else "is closed until KIWISYNC_REPORT_PASSWORD is set."
        )
        log.info(f"The report {where}", extra={"action": "run"})
        on_start(address)
        _answer(routes, listener)


def _of_known_accounts(job: Job, endpoints: dict[str, webhooks.Endpoint]) -> dict[str, webhooks.Endpoint]:
    """Leave out the endpoints of any account whose id the database refuses, so that the others can still start."""
    usable = {}
    with job.database.read() as connection:
        for path, endpoint in endpoints.items():
            try:
                accounts.check(
                    connection, endpoint.account.name, endpoint.account.platform, external_id(endpoint.account)
                )
                usable[path] = endpoint
            except UsageError as error:
                log.error(f"{path} is closed. {error}", extra={"action": "run"})
    return usable


def _open_when_reachable(settings: Settings, stack: ExitStack) -> Job:
    """Wait for the database, which may start later than we do. A wrong password or schema fails at once."""
    runtime, said = Runtime(), None
    while True:
        try:
            return stack.enter_context(open_job("serve", settings, runtime, is_lasting=True))
        except DatabaseError as error:
            if not error.may_pass:
                raise
            if str(error) != said:
                log.error(f"Waiting for the database. {(said := str(error))}", extra={"action": "run"})
        runtime.clock.sleep(_RETRY_SECONDS, runtime.halt)


@contextmanager
def _receiving(
    job: Job,
    endpoints: dict[str, webhooks.Endpoint],
    names: Sequence[str] | None,
    address: str,
    synced: Sequence[str] = (),
) -> Iterator[list[Route]]:
    served = {endpoint.account.name: endpoint.account for endpoint in endpoints.values()}
    receiver = Receiver(job, list(served.values()))
    receiver.start()
    with closing(receiver), remap.in_background(job, {*served, *synced}):
        for path in endpoints:
            log.info(f"Receiving at {address}{path}", extra={"action": "serve"})
        yield webhooks.routes(endpoints, webhooks.missing_secrets(job.settings, names), receiver)


def _answer(routes: Sequence[Route], listener: socket.socket) -> None:
    """Answer HTTP requests until a signal stops the process."""
    config = uvicorn.Config(
        Starlette(routes=routes),
        log_config=None,
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=10,
    )
    uvicorn.Server(config).run([listener])


def _address(host: str, listener: socket.socket) -> str:
    return f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise KiwisyncError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port or --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
