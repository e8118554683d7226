"""Keep one faulty record from blocking the rest of its batch.

PostgreSQL may raise a statement's error as late as the commit, so only a whole transaction can be tested. When one
fails, it is tried with halves of its items, and rolled back each time, until the faulty items are found. Then it runs
once more and sets those aside. A transaction that succeeds pays for none of this.
"""

import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import TypeVar

import sqlalchemy as sa

from kiwisync.clock import Stopped
from kiwisync.engine.messages import Preview, RunMessages
from kiwisync.engine.run import Run
from kiwisync.engine.suspects import Suspects
from kiwisync.store import bulk
from kiwisync.store.backends import faults

log = logging.getLogger(__name__)

T = TypeVar("T")
_Trial = Callable[[Iterable[Hashable]], str | None]
"""A trial runs the transaction with only these items, and returns the name of its error, or None if it has none."""


class _Undo(Exception):
    """This is raised to roll back a trial that has succeeded."""


def transact(run: Run, work: Callable[[sa.Connection], T]) -> T:
    """Run `work` in a transaction. It must be safe to repeat, and must pass its items through `run.suspects.admit`."""
    culprits: dict[Hashable, str] = {}
    was_fruitless = False
    try:
        while True:
            run.suspects = suspects = Suspects(culprits)
            try:
                with run.transaction() as connection:
                    return work(connection)
            except Exception as error:
                if not fault_of(error):
                    raise
                log.debug("A batch failed", exc_info=True, extra={"action": "crash", "account": run.name})
                keys = [key for key in dict.fromkeys(chain(*suspects.seen)) if key not in culprits]
                found = _search(partial(_trial, run, work), keys) if keys else []
                # Another run of the account may have dealt with the culprit meanwhile, so it gets a second chance.
                if not found and (was_fruitless or not keys):
                    raise
                was_fruitless = not found
                culprits |= {key: f"storing it failed with {it}; please report that" for key, it in found}
    finally:
        run.suspects = Suspects()


def fault_of(error: Exception) -> str | None:
    return None if isinstance(error, Stopped) else faults.of_a_record(error)


def _search(trial: _Trial, keys: Sequence[Hashable]) -> list[tuple[Hashable, str]]:
    """Find the faulty items by bisection, and return each with the name of its error.

    Each half is tried together with the sound items before it. If two only fail together, the later is found.
    """
    if trial([]):
        # The transaction fails even without items, so none of them is to blame.
        return []
    sound: list[Hashable] = []
    found: list[tuple[Hashable, str]] = []

    def examine(part: Sequence[Hashable]) -> None:
        if not (fault := trial([*sound, *part])):
            sound.extend(part)
        elif len(part) == 1:
            found.append((part[0], fault))
        else:
            examine(part[: len(part) // 2])
            examine(part[len(part) // 2 :])

    examine(keys)
    return found


def _trial(run: Run, work: Callable[[sa.Connection], object], keys: Iterable[Hashable]) -> str | None:
    kept = run.messages, run.preview
    run.messages, run.preview = RunMessages(), Preview(RunMessages())
    run.suspects = Suspects(on_trial=frozenset(keys))
    try:
        with run.transaction() as connection:
            work(connection)
            # Waiting for an answer sends the queued statements, and so raises their errors.
            bulk.ask(connection, sa.select(1))()
            raise _Undo
    except _Undo:
        return None
    except Exception as error:
        if fault := fault_of(error):
            return fault
        raise
    finally:
        run.messages, run.preview = kept
