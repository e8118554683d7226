"""The demo runs kiwisync against simulated accounts, in a database of its own."""

import json
import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

from kiwisync.clock import Clock
from kiwisync.commands.imports import import_files
from kiwisync.commands.sync import sync
from kiwisync.engine.job import Runtime
from kiwisync.errors import UsageError
from kiwisync.settings.model import Account, Settings
from kiwisync.simulator import Simulator
from kiwisync.simulator.story import Story
from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version, drop_everything
from kiwisync.summary import Summary

_URL, _SCHEMA = "sqlite:///kiwisync-demo.db", "kiwisync_demo"
_PREFIX = "demo-"
_Work = Callable[[Runtime], Summary]


@dataclass(frozen=True)
class Step:
    """This is one step of the demo: its title, the command to run, and what to show after it."""

    title: str
    work: _Work
    finds_changes: bool = False
    finds_subscribers: bool = False


class _DemoClock(Clock):
    """This clock tells the real time, unless it is set to a moment in the past."""

    moment: datetime | None = None

    def now(self) -> datetime:
        return self.moment or super().now()


@contextmanager
def open_demo(database_url: str | None) -> Iterator[tuple[Settings, Iterator[Step]]]:
    """Start the simulator, and yield the demo's settings and its steps."""
    with _open_shop(database_url) as (settings, story, saved, sync_the_past):
        yield settings, _steps(settings, story, saved, sync_the_past)


@contextmanager
def open_live_demo(database_url: str | None) -> Iterator[tuple[Settings, Callable[[str], None]]]:
    """Load the simulated history, and yield the settings and a function that starts new sales.

    That function takes the address of the receiver, to which the sales' webhooks are sent.
    """
    with _open_shop(database_url) as (settings, story, saved, sync_the_past):
        sync_the_past(Runtime())
        sync(settings, Runtime())
        import_files(settings, Runtime(), saved)
        token, (shop, *others) = secrets.token_hex(16), settings.accounts
        shop = replace(shop, options={**shop.options, "webhook_token": token})

        def start_selling(address: str) -> None:
            story.keep_selling(f"{address}/webhooks/{shop.name}", token)

        yield replace(settings, accounts=(shop, *others), report_password="demo"), start_selling


@contextmanager
def _open_shop(database_url: str | None) -> Iterator[tuple[Settings, Story, list[Path], _Work]]:
    """Yield the demo's settings, its simulated seller, files of past webhooks, and the syncs of past catalogues.

    The user's settings are never read, so that invented sales cannot land among real ones.
    """
    settings = Settings(_URL if database_url is None else database_url, _SCHEMA)
    _start_afresh(settings)
    clock = _DemoClock()
    with Simulator(clock) as simulator, tempfile.TemporaryDirectory() as folder:
        story = Story(simulator)
        demo_accounts = (Account(_PREFIX + item.platform, item.platform, item.options) for item in story.upstreams)
        saved = [Path(folder, name) for name in ("webhooks.jsonl", "refunds.jsonl")]
        for file, deliveries in zip(saved, (story.deliveries, story.sell_elsewhere()), strict=True):
            file.write_text("\n".join(map(json.dumps, deliveries)))
        settings = replace(settings, accounts=tuple(demo_accounts))
        yield settings, story, saved, partial(_sync_the_past, settings, story, clock)


def _sync_the_past(settings: Settings, story: Story, clock: _DemoClock, runtime: Runtime) -> Summary:
    """Sync the catalogues on each day that they were edited. Return the first load, or the sync that went wrong."""
    summaries = []
    for clock.moment, platforms in story.relive():
        names = [_PREFIX + platform for platform in platforms]
        summaries.append(sync(settings, replace(runtime, clock=clock), accounts=names, only="products"))
        if summaries[-1].needs_attention or runtime.halt.is_set():
            del summaries[:-1]
            break
    clock.moment = None
    return summaries[0]


def _steps(settings: Settings, story: Story, saved: list[Path], sync_the_past: _Work) -> Iterator[Step]:
    """Yield the steps. Run each before asking for the next, because the simulated accounts change between them."""
    sync_all = partial(sync, settings)
    yield Step("Load four simulated catalogues a year ago, then follow their edits", sync_the_past)
    yield Step("Sync everything today", sync_all, finds_subscribers=True)
    yield Step("Load a year of subscription webhooks, and two of refunds", partial(import_files, settings, paths=saved))
    yield Step(f"Upstream, {story.move_on()}. Sync again", sync_all, finds_changes=True)
    yield Step("Nothing is new, so nothing is written", sync_all)


def _start_afresh(settings: Settings) -> None:
    with Database(settings.database_url, settings.schema) as database:
        if current_version(database) is None:
            return
        with database.write() as connection:
            # The database may be of an older release, so this reads only columns that every release has.
            accounts = connection.exec_driver_sql("SELECT account, platform FROM sync_accounts").all()
            if any(name != _PREFIX + platform for name, platform in accounts):
                raise UsageError(f"{database.label} holds real accounts. Give the demo another --database-url.")
            drop_everything(connection)
