"""Divide an account's quota between `kiwisync run` and the command that holds the account's lock, such as a backfill.

Each stores a claim, which is the fraction of the quota that it may use, and renews it before sending once it is 15
seconds old. A claim takes only what the other leaves free, so the two never add up to more than the quota. A process
that finds the other at work keeps to half, and gives up the rest as its earlier requests leave the window. The claim
of a killed process expires.
"""

import threading

import msgspec
import sqlalchemy as sa

from kiwisync.engine.job import Job
from kiwisync.http.pacer import Pacer
from kiwisync.store.state import accounts, positions

RUN_CLAIM, COMMAND_CLAIM = "quota:claim:run", "quota:claim:command"
HALF = 0.5
_RENEW_SECONDS, _RENEW_WHILE_SHORT_SECONDS = 15, 5
_REPLY_SECONDS = 30
"""A request may reach the server this long after it was sent."""


class Claim(msgspec.Struct, frozen=True):
    """A claim as `sync_state` stores it. Its time is in Unix seconds on the database's clock."""

    share: float = 0
    made_at: float = 0
    seconds: float = 0
    is_active: bool = False
    """This is false once the process has ended. The share is then what its last requests still take up."""


def claim_in(stored: positions.Entries, name: str, now: float) -> Claim:
    """Return the stored claim, or an empty one if it is missing, unreadable or expired."""
    claim = stored.decode(name, Claim)
    # A claim from the future, made before the clock was set back, expires too.
    return claim if abs(now - claim.made_at) < claim.seconds else Claim()


class QuotaClaim:
    """This class keeps one process's claim on an account's quota, and holds its pacer to it."""

    def __init__(self, job: Job, account: str, pacer: Pacer, syncs: Pacer | None, most_requests: int) -> None:
        """`syncs` is the pacer that keeps the syncs of `run` from taking the requests that its polls need.

        A claim is also renewed after `most_requests`. So it need not cover the whole of a very high quota, and a
        killed process does not hold such a quota up.
        """
        self._job, self._account, self._pacer, self._syncs = job, account, pacer, syncs
        self._clock, self._most_requests = job.runtime.clock, most_requests
        self._own, self._other = (RUN_CLAIM, COMMAND_CLAIM) if job.is_lasting else (COMMAND_CLAIM, RUN_CLAIM)
        self._claim, self._renewed_at, self._due, self._sent = Claim(), 0.0, 0.0, 0
        self._renewing = threading.Lock()

    def open(self, connection: sa.Connection, stored: positions.Entries) -> None:
        """Make the first claim. The transaction must have locked the account's row before it read `stored`."""
        self._take(connection, stored)
        for pacer in filter(None, (self._pacer, self._syncs)):
            pacer.renew_share = self._renew

    def release(self, connection: sa.Connection) -> None:
        """Keep only what the requests already sent take up, until they have left the window."""
        seconds = self._clock.monotonic() - self._renewed_at + self._pacer.longest.seconds + 1
        self._save(connection, Claim(min(self._used(), self._claim.share), self._claim.made_at, seconds))

    def _renew(self) -> float:
        """Renew the claim if that is due, and return the seconds until it is due again."""
        with self._renewing:
            if self._clock.monotonic() >= self._due or self._pacer.sent - self._sent >= self._most_requests:
                try:
                    with self._job.database.write() as connection:
                        accounts.enter(connection, self._account, None)
                        self._take(connection, positions.ask_entries(connection, self._account, [self._other])())
                except BaseException:
                    self._due = 0  # The new claim was not stored, so no request may rely on it.
                    raise
            return self._due - self._clock.monotonic()

    def _take(self, connection: sa.Connection, stored: positions.Entries) -> None:
        """Store a new claim, and set the pacers' shares. Every amount here is a fraction of the quota.

        `allowed` is what this process may go on using. `claimed` can be more for a while, because it also covers the
        requests that were sent before the other process came.
        """
        now, quota = stored.time(self._clock), self._pacer.longest
        other = claim_in(stored, self._other, now)
        free, fair, used = 1 - other.share, HALF if other.is_active else 1, self._used()
        for_polls = 1 - self._syncs.longest.requests / quota.requests if self._syncs else 0
        claimed, allowed = min(free, max(fair, used + for_polls)), min(free, fair)
        if self._syncs:
            # The polls go on while the syncs wait for their earlier requests to leave the window.
            self._pacer.share = claimed
            self._syncs.share = max(allowed - for_polls, allowed / 2) / (1 - for_polls)
        else:
            self._pacer.share = allowed
        share = min(claimed, used + self._most_requests / self._pacer.shortest.requests)
        self._claim = Claim(share, now, _RENEW_SECONDS + _REPLY_SECONDS + quota.seconds, is_active=True)
        self._renewed_at, self._sent = self._clock.monotonic(), self._pacer.sent
        self._due = self._renewed_at + (_RENEW_SECONDS if allowed >= HALF else _RENEW_WHILE_SHORT_SECONDS)
        self._save(connection, self._claim)

    def _used(self) -> float:
        # After a kill, only the syncs' pacer counts the requests that may not have been saved.
        by_syncs = self._syncs.used() * self._syncs.longest.requests if self._syncs else 0
        return max(self._pacer.used(), by_syncs / self._pacer.longest.requests)

    def _save(self, connection: sa.Connection, claim: Claim) -> None:
        positions.save(connection, self._account, {self._own: msgspec.json.encode(claim).decode()})
