"""Call the user's monitor while all is well. The monitor alerts when the calls stop, even if this host is gone."""

import logging
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta

import sqlalchemy as sa

from kiwisync.commands import webhook_alarms
from kiwisync.engine.job import Job
from kiwisync.errors import DatabaseError
from kiwisync.http.ping import ping
from kiwisync.settings.model import Settings
from kiwisync.store.state import health, problems

log = logging.getLogger(__name__)

_LONGEST_WAIT = timedelta(minutes=5)


def ping_unless_deliveries_stopped(job: Job, names: Iterable[str]) -> None:
    if not job.settings.ping_url:
        return
    try:
        with job.database.read() as connection:
            now = job.runtime.clock.now()
            reasons = [reason for name in names for reason in _troubles(connection, job.settings, name, now)]
    except DatabaseError as error:
        reasons = [str(error)]
    if reasons:
        log.warning(f"The monitor is not called. {reasons[0]}", extra={"action": "ping"})
    else:
        ping(job.settings.ping_url)


def _troubles(connection: sa.Connection, settings: Settings, name: str, now: datetime) -> Iterator[str]:
    still_open = problems.ask_open(connection, name)
    yield from (alarm.message for alarm in webhook_alarms.examine(connection, settings, name, now).alarms)
    for key, row in still_open().items():
        if (key.stream, key.kind) == ("webhooks", "set_aside"):
            yield f"{row.message} Once you have dealt with it, run `kiwisync dismiss {row.id}`."
    if (since := health.oldest_pending(connection, name)) and abs(now - since) > _LONGEST_WAIT:
        yield f"A delivery has waited to be processed since {since:%Y-%m-%d %H:%M} UTC. Look in the receiver's log."
