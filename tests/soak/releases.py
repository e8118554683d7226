"""The versions of kiwisync that the soak runs. Each is a prelude: code that its processes run first."""

import compileall
import subprocess
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]

# With the real margins, the last sync would read again all that changed during the soak, and hide a position that ran
# ahead. The other times are cut so that a fault takes seconds and not minutes.
_HASTY = """
session.TIMEOUT, session.BODY_SECONDS = session.httpx.Timeout(1.5), 1.5
stream._CLOCK_MARGIN = stream._VISIBILITY_MARGIN = 2000
"""
_HASTY_RUN = """
from kiwisync.store.backends.postgresql import watchdog
scheduler.LATEST_SECONDS, scheduler.SALES_SECONDS = 2, 3
scheduler.CATALOGUE_SECONDS, scheduler.COLLECTIONS_SECONDS = 6, 12
supervisor.HEARTBEAT_SECONDS, supervisor._TICK_SECONDS = 2, 0.4
periodic._FIRST_RETRY, watchdog.PATIENCE_SECONDS = 0.5, 2
"""
TODAY = f"""
import sys; sys.path.append({str(ROOT)!r})
from kiwisync.http import session
from kiwisync.platforms.kiwify.sales_stream import stream
from kiwisync.service import periodic, scheduler, supervisor
from tests.soak import inside
from kiwisync.platforms.chargefy import sales_stream as chargefy
from kiwisync.platforms.recurrente import sales_stream as recurrente
from kiwisync.platforms.selectwin import sales_stream as selectwin
{_HASTY}{_HASTY_RUN}
chargefy._OVERLAP = recurrente._OVERLAP = selectwin._OVERLAP = chargefy.timedelta(seconds=2)
inside.install()
"""
BROKEN_WRITER = "inside.break_the_writer()"
_RELEASED = {
    "c691652": f"""
from kiwisync.fetch import session
from kiwisync.pipeline.sales import stream
{_HASTY}""",
    "72ed0c7": f"""
from kiwisync.commands.live import duty as periodic, keeper as scheduler, supervisor
from kiwisync.fetch import session
from kiwisync.streams.sales import stream
{_HASTY}{_HASTY_RUN}""",
}


class Beginning(NamedTuple):
    commit: str | None = None
    """None stands for the working copy."""
    command: str = "serve"
    has_webhooks: bool = True

    def __str__(self):
        webhooks = "" if self.has_webhooks else " without webhooks"
        return f"{self.commit or 'the working copy'} under {'run' if self.command == 'run' else 'cron'}{webhooks}"


BEGINNINGS = (
    Beginning("c691652"),
    Beginning("72ed0c7"),
    Beginning("72ed0c7", "run"),
    Beginning("72ed0c7", "run", has_webhooks=False),
)


def check_out(commit, folder):
    """Returns the prelude that makes a process run this commit."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    compileall.compile_dir(folder / "kiwisync", quiet=1)
    return f"import sys; sys.path.insert(0, {str(folder)!r})\n{_RELEASED[commit]}"
