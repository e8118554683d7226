"""A job that a thread repeats, whatever goes wrong."""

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
    """From one start to the next."""
    work: Callable[[], str | None]
    """Returns what needs a look. If it raises, it is tried again sooner."""
    ended_at: float | None = None
    """When it last ended, well or not."""
    trouble: str | None = None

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
        """As when it waits for an API that keeps asking for patience."""
        return self.ended_at is None or now - self.ended_at > self.seconds + _PATIENCE

    def once(self) -> bool:
        """Returns whether it reached its end."""
        try:
            self._note(self.work(), logging.WARNING)
        except Stopped:
            raise
        except KiwisyncError as error:
            self._note(str(error), logging.ERROR)
        except Exception as error:  # its text may quote a payload
            log.debug("Unexpected error", exc_info=True, extra={"action": "crash", "account": self.account})
            self._note(f"Unexpected {type(error).__name__}. Run with --verbose, and report it as a bug.", logging.ERROR)
        else:
            return True
        return False

    def _note(self, trouble: str | None, level: int) -> None:
        """Only a change is logged, or an outage would fill the log."""
        if trouble != self.trouble:
            message = trouble or "A job that was in trouble works again."
            log.log(level if trouble else logging.INFO, message, extra={"action": "run", "account": self.account})
        self.trouble = trouble
