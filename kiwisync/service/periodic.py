"""Repeat a task at an interval. A failure is logged and retried, and never ends the repetition."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from kiwisync.clock import Stopped
from kiwisync.engine.job import Runtime
from kiwisync.errors import KiwisyncError

log = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY, _PATIENCE = 5, 60, 120


@dataclass
class PeriodicTask:
    account: str | None
    seconds: float
    """This is the interval from one start to the next."""
    work: Callable[[], str | None]
    """This returns a message if something needs attention. If it raises, it is tried again sooner."""
    ended_at: float | None = None
    """The last attempt ended at this monotonic time, whether or not it succeeded."""
    trouble: str | None = None
    """This is the message or the error of the last attempt, or None if all was well."""

    def repeat(self, runtime: Runtime) -> None:
        clock, failures = runtime.clock, 0
        with suppress(Stopped):
            while True:
                runtime.halt.check()
                due = clock.monotonic() + self.seconds
                failures = 0 if self.once() else failures + 1
                self.ended_at = clock.monotonic()
                if failures:
                    due = clock.monotonic() + min(_FIRST_RETRY * 2 ** min(failures - 1, 10), _LAST_RETRY, self.seconds)
                clock.sleep(max(due - clock.monotonic(), 0), runtime.halt)

    def is_overdue(self, now: float) -> bool:
        """Return whether no attempt has ended in time, as when the API keeps answering with 429."""
        return self.ended_at is None or now - self.ended_at > self.seconds + _PATIENCE

    def once(self) -> bool:
        """Do the work once, and return whether it ended without an error."""
        try:
            self._note(self.work(), logging.WARNING)
        except Stopped:
            raise
        except KiwisyncError as error:
            self._note(str(error), logging.ERROR)
        except Exception as error:  # The error's text may quote personal data, so only its type is shown.
            log.debug("Unexpected error", exc_info=True, extra={"action": "crash", "account": self.account})
            self._note(f"Unexpected {type(error).__name__}. Run with --verbose, and report it as a bug.", logging.ERROR)
        else:
            return True
        return False

    def _note(self, trouble: str | None, level: int) -> None:
        """Remember the outcome, and log it only if it has changed, so that an outage does not fill the log."""
        if trouble != self.trouble:
            message = trouble or "A periodic task that had a problem works again."
            log.log(level if trouble else logging.INFO, message, extra={"action": "run", "account": self.account})
        self.trouble = trouble
