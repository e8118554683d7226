"""kiwisync's processes, and the faults that strike them.

They are either `sync`, started again whenever it ends, beside `serve`; or `run` alone.
"""

import contextlib
import signal
import subprocess
import threading
import time
from collections import Counter

from kiwisync.simulator import exports
from tests.support import postgres, truth

REPLIES = {
    "429": 429,
    "5xx": 503,
    "reset": "reset",
    "truncated": "truncate",
    "stalled": "stall",
    "trickling": "trickle",
}
# With the real margins, the last sync would read again all that changed during the soak, and hide a position that ran
# ahead. The other times are cut so that a fault takes seconds and not minutes.
_HASTY = """
session.TIMEOUT, session.BODY_SECONDS = session.httpx.Timeout(1.5), 1.5
stream._CLOCK_MARGIN = stream._VISIBILITY_MARGIN = 2000
"""
TODAY = f"""
from kiwisync.http import session
from kiwisync.service import periodic, scheduler, supervisor
from kiwisync.store.backends.postgresql import watchdog
from kiwisync.platforms.kiwify.sales_stream import stream
{_HASTY}
scheduler.LATEST_SECONDS, scheduler.SALES_SECONDS = 1, 2
scheduler.CATALOGUE_SECONDS, scheduler.COLLECTIONS_SECONDS = 3, 4
supervisor.HEARTBEAT_SECONDS, supervisor._TICK_SECONDS = 2, 0.4
periodic._FIRST_RETRY, watchdog.PATIENCE_SECONDS = 0.5, 2
"""


def first_release(folder):
    imports = "from kiwisync.fetch import session\nfrom kiwisync.pipeline.sales import stream"
    return f"import sys; sys.path.insert(0, {str(folder)!r})\n{imports}\n{_HASTY}"


class Trial:
    def __init__(self, world, server, relay, prelude):
        self.world, self.site, self.random, self.prelude = world, world.site, world.random, prelude
        self._server, self._relay, self.exits, self.struck_under = server, relay, Counter(), Counter()
        self.site.simulator.stall_seconds = 3
        assert self._spawn("migrate").wait(60) == 0
        self.command, self.sync, self.witness = "serve", self._start_sync(), truth.Witness(self.site)
        self._listen()
        self.faults = {name: lambda reply=reply: self._fail_a_request(reply) for name, reply in REPLIES.items()}
        self.faults |= {
            "expired token": world.kiwify.tokens.clear,
            "kill -9 sync": lambda: self.sync.kill() if self.sync else self._kill_receiver(),
            "kill -9 receiver": self._kill_receiver,
            "overlapping run": self._overlap,
            "repeated deliveries": self._repeat_deliveries,
            "lost deliveries": self._lose_deliveries,
        }
        if server:
            self.faults |= {"restart": self._restart, "dropped connections": self._drop, "silence": self._silence}
        self.faults_of_today = {
            "import": lambda: self._import(kills=False),
            "kill -9 import": lambda: self._import(kills=True),
            "switch between cron and run": self._switch,
        }

    def strike(self, fault):
        self._meet_a_run()
        self.witness.look()
        self.struck_under["cron" if self.sync else "run"] += 1
        (self.faults | self.faults_of_today)[fault]()
        self.world.deliver(self.receiver)

    def upgrade(self, prelude):
        """The new release is installed under running processes, and the receiver is restarted only later."""
        self._meet_a_run()
        self.prelude, older = prelude, self.sync
        older.send_signal(signal.SIGSTOP)  # as a long run would, it outlasts the migration and the fill
        migration = self._spawn("migrate")
        with contextlib.suppress(subprocess.TimeoutExpired):  # it may have been stopped inside a transaction
            migration.wait(30)
        older.send_signal(signal.SIGCONT)
        self.finish(migration)
        for _ in range(8):
            self._meet_a_run()
            self.world.deliver(self.receiver)
        self.stop_receiver()
        self._listen()

    def finish(self, process):
        output = process.communicate(timeout=300)[0]
        self.exits[process.returncode] += 1
        assert "Traceback" not in output, output
        assert "Unexpected" not in output, output
        # Every fault of the API passes, so only the loss of the database may fail a run.
        assert process.returncode in (0, 3, 4, -signal.SIGKILL) or "PostgreSQL" in output, (process.returncode, output)
        return output

    def stop_receiver(self):
        self.receiver.process.terminate()
        assert self.receiver.process.wait(60) == 0

    def start_import(self, *files):
        paths = [self.site.folder / f"export-{number}.csv" for number, _ in enumerate(files)]
        for path, rows in zip(paths, files, strict=True):
            path.write_text(exports.as_csv(rows))
        return self._spawn("import", *paths)

    def _spawn(self, *arguments):
        return self.site.spawn(*arguments, "--quiet", prelude=self.prelude)

    def _start_sync(self):
        return self._spawn("sync")

    def _listen(self):
        """As systemd would, this starts it again if a sync still holds its account or the database is away."""
        for _ in range(20):
            self.receiver = self.site.serve(prelude=self.prelude, command=self.command)
            if self.receiver.process.poll() is None:
                return
        raise AssertionError((self.site.folder / "serve.log").read_text()[-2000:])

    def _keep_going(self, until):
        """Go on changing the upstream, with a sync always running, until the condition holds."""
        deadline = time.monotonic() + 180
        while not until():
            assert time.monotonic() < deadline, "the sync makes no progress"
            assert self.receiver.process.poll() is None, "the receiver has ended by itself"
            if self.sync and self.sync.poll() is not None:
                self.finish(self.sync)
                self.sync = self._start_sync()
            self.world.change()
            time.sleep(0.1)

    def _meet_a_run(self):
        requests = self.world.kiwify.requests
        seen = len(requests) + self.random.randint(3, 25)
        self._keep_going(lambda: len(requests) >= seen and not (self.sync and self.sync.poll() is not None))

    def _fail_a_request(self, reply):
        upstream = self.random.choice([self.world.kiwify, *self.site.upstreams.values()])
        upstream.fail(reply)
        self._keep_going(lambda: not upstream.pending_faults)

    def _kill_receiver(self):
        self.receiver.process.kill()
        self.receiver.process.wait()
        self.world.change()
        self._listen()

    def _overlap(self):
        """The first run may end before the second has started, so this tries until one is turned away."""
        for _ in range(20):
            self.finish(second := self._start_sync())
            if second.returncode == 4:
                return
            self._meet_a_run()
        raise AssertionError("no overlapping run was turned away")

    def _repeat_deliveries(self):
        self.world.unacknowledged += self.random.sample(self.world.sent, min(len(self.world.sent), 15))

    def _lose_deliveries(self):
        self.world.loses_deliveries = True
        for _ in range(30):
            self.world.change()
        self.world.loses_deliveries = False

    def _import(self, kills):
        if self.sync:  # which would turn the import away
            self.finish(self.sync)
        for _ in range(10):
            self.world.change()
        runs = self.site.count("sync_runs", "command = 'import'")
        importing = self.start_import(*filter(None, [self.world.sales_export(), self.world.subscriptions_export()]))
        while kills and importing.poll() is None:
            time.sleep(self.random.uniform(0.05, 0.3))
            if self.site.count("sync_runs", "command = 'import'") > runs:
                importing.kill()
        self.finish(importing)
        self.sync = self.sync and self._start_sync()

    def _switch(self):
        self.stop_receiver()
        self.command = "run" if self.sync else "serve"
        self._listen()
        if self.sync:  # `run` has begun beside it
            self.finish(self.sync)
        self.sync = None if self.sync else self._start_sync()

    def _restart(self):
        self._server.stop()
        self.world.change()
        self.world.deliver(self.receiver)
        self._server.start()

    def _drop(self):
        with postgres.connect(self._server.url) as admin:
            admin.execute("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'kiwisync'")

    def _silence(self):
        """In the end the server's keep-alive would drop these connections, and with them their locks."""
        self._relay.silence()
        (timer := threading.Timer(4, self._relay.cut_the_silent)).start()
        self.world.deliver(self.receiver)
        self._keep_going(lambda: not timer.is_alive())
