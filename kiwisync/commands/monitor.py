"""Call the user's monitor while all is well. It raises the alarm when the calls stop, even if this machine is gone."""

import logging
from collections.abc import Iterable

from kiwisync.commands import silence
from kiwisync.errors import DatabaseError
from kiwisync.fetch.ping import ping
from kiwisync.pipeline.job import Job

log = logging.getLogger(__name__)


def ping_unless_deliveries_stopped(job: Job, names: Iterable[str]) -> None:
    if not job.settings.ping_url:
        return
    try:
        with job.database.read() as connection:
            now = job.runtime.clock.now()
            reasons = [
                it.message for name in names for it in silence.examine(connection, job.settings, name, now).alarms
            ]
    except DatabaseError as error:
        reasons = [str(error)]
    if reasons:
        log.warning(f"The monitor is not called. {reasons[0]}", extra={"action": "ping"})
    else:
        ping(job.settings.ping_url)
