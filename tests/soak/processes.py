"""kiwisync's processes: either `sync`, started again whenever it ends, beside `serve`; or `run` alone."""

import contextlib
import os
import signal
import subprocess
import time
from collections import Counter

from kiwisync.simulator import exports
from tests.soak.releases import TODAY
from tests.support import forked, truth
from tests.support.site import PREFIXES, Site

PATIENCE = 300
"""These seconds are only for telling a hang from a busy machine, so nothing that works waits for them."""


class ForkingSite(Site):
    """The working copy's processes are forked even with a prelude. Those of a release import their own code."""

    has_webhooks = True

    def environment(self):
        return {name: it for name, it in super().environment().items() if self.has_webhooks or "WEBHOOK" not in name}

    def spawn(self, *arguments, prelude="", patch="", **options):
        if not (forked.IS_AVAILABLE and prelude.startswith(TODAY)):
            return super().spawn(*arguments, prelude=prelude, patch=patch, **options)
        env = {name: it for name, it in os.environ.items() if not name.startswith(PREFIXES)} | self.environment()
        code = f"{prelude}\n{patch}\nfrom kiwisync.cli import main; main()"
        process = forked.ForkedProcess(code, list(map(str, arguments)), env, self.folder, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


def pause_during(paused, other):
    """Makes one process outlast another, as a long run would."""
    paused.send_signal(signal.SIGSTOP)
    with contextlib.suppress(subprocess.TimeoutExpired):  # It may have been stopped inside a transaction.
        other.wait(15)
    paused.send_signal(signal.SIGCONT)


class Processes:
    def __init__(self, world, prelude, command):
        self.world, self.site, self.prelude, self.command = world, world.site, prelude, command
        self.exits, self.log, self._outputs = Counter(), self.site.folder / "serve.log", {}
        self.excuse = "PostgreSQL"
        """Every fault of the API passes, so a command may fail only with these words, which blame the database."""
        self.finish(migration := self.spawn("migrate"))
        assert migration.returncode == 0
        self.sync = self.spawn("sync") if command == "serve" else None
        self.witness = truth.Witness(self.site)
        self.listen()

    def spawn(self, *arguments):
        return self.site.spawn(*arguments, "--quiet", prelude=self.prelude)

    def finish(self, process):
        """Waits for the process, checks how it ended, and returns its output."""
        if process not in self._outputs:
            output = self._outputs[process] = process.communicate(timeout=PATIENCE)[0]
            process.stdout.close()
            self.exits[code := process.returncode] += 1
            self.note(f"A command exited {code}. {output}")
            assert "Traceback" not in output, output
            assert "Unexpected" not in output, output
            assert code in (0, 3, 4, -signal.SIGKILL) or self.excuse in output, (code, output)
        return self._outputs[process]

    def note(self, text):
        with (self.site.folder / "soak.log").open("a") as file:
            print(f"{self.site.clock.now():%H:%M:%S.%f}"[:-3], text.strip(), file=file)

    def finish_sync(self):
        """Under cron, this frees the accounts for another command. `keep_going` starts the next sync."""
        if self.sync:
            self.finish(self.sync)

    def start_import(self, *files):
        paths = [self.site.folder / f"export-{number}.csv" for number, _ in enumerate(files)]
        for path, rows in zip(paths, files, strict=True):
            path.write_text(exports.as_csv(rows))
        return self.spawn("import", *paths)

    def listen(self):
        """As systemd would, this starts it again if a sync still holds its account or the database is away."""
        for _ in range(20):
            self.receiver = self.site.serve(prelude=self.prelude, command=self.command)
            if self.receiver.process.poll() is None:
                return
            time.sleep(0.5)
        raise AssertionError(self.log.read_text()[-2000:])

    def stop_receiver(self):
        self.receiver.process.terminate()
        assert self.receiver.process.wait(PATIENCE) == 0

    def deliver(self):
        self.world.deliver(self.receiver)

    def keep_going(self, until, changes=True, syncs=True):
        """Go on changing the upstream, with a sync always running, until the condition holds."""
        deadline, ticks = time.monotonic() + PATIENCE, 0
        while not until():
            assert time.monotonic() < deadline, "what the fault waits for never happened"
            assert self.receiver.process.poll() is None, "the receiver has ended by itself"
            if syncs and self.sync and self.sync.poll() is not None:
                self.finish(self.sync)
                self.sync = self.spawn("sync")
            # On a busy machine, changes without a limit would make each wait longer than the last.
            if changes and (ticks < 10 or ticks % 10 == 0):
                self.world.change()
            ticks += 1
            time.sleep(0.1)

    def meet_a_run(self):
        requests = self.world.kiwify.requests
        seen = len(requests) + self.world.random.randint(2, 16)
        self.keep_going(lambda: len(requests) >= seen and not (self.sync and self.sync.poll() is not None))

    def upgrade(self, prelude):
        """The new release is installed under running processes, and the receiver is restarted only later."""
        self.meet_a_run()
        self.prelude = prelude
        pause_during(self.sync or self.receiver.process, migration := self.spawn("migrate"))
        self.finish(migration)
        assert migration.returncode == 0, self.finish(migration)
        for _ in range(6):
            self.meet_a_run()
            self.deliver()
        self.stop_receiver()
        self.site.has_webhooks = True
        self.listen()
