"""The `replay` command maps the stored payloads again."""

from collections.abc import Sequence
from dataclasses import replace

from kiwisync.commands.remap import with_remap
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.replay import replay as replay_account
from kiwisync.engine.runner import run_offline
from kiwisync.engine.selection import pick
from kiwisync.settings.model import Account, Settings
from kiwisync.store.state import accounts as stored_accounts
from kiwisync.summary import Summary


def replay(settings: Settings, runtime: Runtime, *, accounts: Sequence[str] | None = None) -> Summary:
    with open_job("replay", settings, runtime, creates=False) as job:
        with job.database.read() as connection:
            stored = pick(stored_accounts.known(connection), accounts)
        # A database has one time zone, so a new one also applies to the accounts that were not chosen.
        with job.database.write() as connection:
            moved = stored_accounts.move_to_zone(connection, settings.timezone)
        job = replace(job, needs_remap=(*job.needs_remap, *moved))
        configured = {account.name: account for account in settings.accounts}
        chosen = [configured.get(name) or Account(name, stored[name].platform) for name in stored]
        work = [(account, replay_account) for account in chosen]
        return with_remap(job, lambda job: run_offline(job, "payloads", work))
