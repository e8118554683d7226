"""After an upgrade, every command that writes also remaps the stored payloads, to bring their rows up to date."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial

from kiwisync.clock import Halt, Stopped
from kiwisync.engine import linking, replay, run_status
from kiwisync.engine.job import Job, Runtime, open_job
from kiwisync.engine.run import Run
from kiwisync.engine.runner import run_stream
from kiwisync.errors import KiwisyncError
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings
from kiwisync.store.state import accounts, remaps
from kiwisync.summary import Summary

log = logging.getLogger(__name__)

_HEAD_START = timedelta(seconds=30)
_BACKGROUND_BATCH = 50
_RETRY_SECONDS = 60


def remap_accounts(settings: Settings, runtime: Runtime) -> Summary:
    with open_job("migrate", settings, runtime) as job:
        return with_remap(job, lambda job: Summary(()))


def with_remap(job: Job, work: Callable[[Job], Summary], is_urgent: bool = False) -> Summary:
    """Remap the accounts that need it, and then do the command's own work.

    The remap goes first, because a sync would otherwise record the filling of a new column as a change in history.
    Urgent work waits only 30 seconds, and work with --max-time waits a quarter of that time. The remap then goes on
    after the work. A failure of either does not stop the other.
    """
    if job.dry_run or not job.needs_remap:
        return work(job)
    halt, runs = job.runtime.halt, _start(job)
    head_start = job.max_time / 4 if job.max_time else _HEAD_START if is_urgent else None
    first = Halt(halt, head_start.total_seconds() if head_start else None)
    ended = [run_stream(run, partial(_remap, run, first)) for run in runs]
    failure = None
    try:
        summary = work(job.with_own_halt())
    except KiwisyncError as error:
        if error.summary is None:
            raise
        summary, failure = error.summary, error
    for index, run in enumerate(runs):
        if ended[index][0].outcome == "stopped" and not halt.is_set():
            ended[index] = run_stream(run, partial(_remap, run, halt))
    summary = Summary((*summary.runs, *(result for result, _ in ended)))
    if errors := [error for error in (failure, *(error for _, error in ended)) if error]:
        gravest = min(errors, key=lambda error: error.exit_code)
        gravest.summary = summary
        raise gravest
    return summary


@contextmanager
def in_background(job: Job, names: Collection[str]) -> Iterator[None]:
    """Remap in a thread while this process serves the named accounts, and try again after a failure."""
    with job.database.write() as connection:
        job = replace(job.with_own_halt(), needs_remap=(*job.needs_remap, *remaps.start_over(connection, names)))
    thread = threading.Thread(target=_keep_remapping, args=[job], daemon=True)
    thread.start()
    try:
        yield
    finally:
        job.runtime.halt.set()
        thread.join()


def _keep_remapping(job: Job) -> None:
    halt = job.runtime.halt
    while job.needs_remap and not halt.is_set():
        try:
            errors = [run_stream(run, partial(_remap_in_small_batches, run, halt))[1] for run in _start(job)]
        except KiwisyncError as error:
            errors = [error]
        if not (failure := next(filter(None, errors), None)):
            return
        log.error(f"Could not remap the stored payloads, and will try again: {failure}", extra={"action": "fill"})
        with suppress(Stopped):
            job.runtime.clock.sleep(_RETRY_SECONDS, halt)


def _remap(run: Run, halt: Halt) -> None:
    halt.check()
    while replay.remap_batch(run, replay.BATCH):
        halt.check()
    linking.link_products(run)


def _remap_in_small_batches(run: Run, halt: Halt) -> None:
    """Remap in small batches, and after each leave the database free for twice as long as the batch took."""
    while True:
        halt.check()
        began = time.monotonic()
        if not replay.remap_batch(run, _BACKGROUND_BATCH):
            linking.link_products(run)
            return
        run.job.runtime.clock.sleep(2 * (time.monotonic() - began), halt)


def _start(job: Job) -> list[Run]:
    """Start a run for each account to remap. It is logged as a replay, so `status` does not take it for a sync."""
    configured, runs = {(it.name, it.platform): it for it in job.settings.accounts}, []
    with job.database.write() as connection:
        for name, row in accounts.known(connection).items():
            if name in job.needs_remap and row.platform in PLATFORMS:
                own = configured.get((name, row.platform))
                # An account that is configured elsewhere keeps its personal data, whatever the setting is here.
                settings = job.settings if own else replace(job.settings, personal_data=True)
                account = own if own and not row.external_id else Account(name, row.platform)
                account_state = accounts.AccountState(row.external_id, row.timezone)
                runs.append(
                    Run(
                        replace(job, command="replay", settings=settings, is_lasting=False),
                        account,
                        "payloads",
                        account_state,
                    )
                )
                run_status.start(runs[-1], connection)
    for run in runs:
        message = "The stored rows are being updated after an upgrade or a change of time zone. This needs no request."
        log.info(message, extra={"action": "fill", "account": run.name})
    return runs
