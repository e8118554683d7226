"""These commands make the repairs that only a person can decide on: dismissing a problem, and removing a sale."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial

from kiwisync.engine import writing
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.run import Run
from kiwisync.engine.runner import run_offline
from kiwisync.engine.selection import pick
from kiwisync.errors import UsageError
from kiwisync.files.ids import tidy
from kiwisync.mapping.values import identifier
from kiwisync.settings.model import Account, Settings
from kiwisync.store import inventory
from kiwisync.store.database import Database
from kiwisync.store.state import accounts, problems
from kiwisync.summary import Summary


def dismiss_problems(database: Database, ids: Collection[int], now: datetime) -> list[int]:
    """Close these problems, and return the ids of those that were still open."""
    with database.write() as connection:
        is_open = problems.open_by_id(connection, ids)
        if unknown := [str(key) for key in ids if key not in is_open]:
            raise UsageError(
                f"No problem has the id {', '.join(unknown)}, so none was dismissed. "
                "Take the ids from `kiwisync status --problems`."
            )
        closing = sorted(key for key in is_open if is_open[key])
        problems.close(connection, closing, now)
    return closing


def remove_sales(settings: Settings, runtime: Runtime, ids: Sequence[str], account: str | None = None) -> Summary:
    """Mark these sales as deleted. Nothing is removed unless each id is found in exactly one account."""
    wanted = list(dict.fromkeys(map(_sale_id, ids)))
    with open_job("remove-sale", settings, runtime, creates=False) as job:
        with job.database.read() as connection:
            known = pick(accounts.known(connection), None if account is None else [account])
            held = {name: inventory.stored_sales(connection, name, wanted) for name in known}
        for sale_id in wanted:
            _require_one_owner(sale_id, [name for name in held if sale_id in held[name]], account)
        work = [(Account(name, known[name].platform), partial(_remove, ids=own)) for name, own in held.items() if own]
        return run_offline(job, "sales", work)


def _remove(run: Run, ids: Collection[str]) -> None:
    with run.transaction() as connection:
        writing.remove(run, connection, "sales", ids)


def _sale_id(given: str) -> str:
    with suppress(ValueError):
        if (sale_id := identifier(tidy(given))).isprintable():
            return sale_id
    raise UsageError(f"{given[:60]!r} is not a sale's id, so none was removed. Copy it again from `kiwisync verify`.")


def _require_one_owner(sale_id: str, owners: Sequence[str], account: str | None) -> None:
    if not owners:
        where = f" in the account {account}" if account else ""
        raise UsageError(
            f"No sale{where} has the id {sale_id}, so none was removed. Copy it again from `kiwisync verify`."
        )
    if len(owners) > 1:
        raise UsageError(f"The sale {sale_id} is in {' and '.join(owners)}. Choose one with --account.")
