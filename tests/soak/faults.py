"""The faults. Each one fails the trial if it cannot be seen to strike."""

import contextlib
import json
import re
import threading
import time
from collections import Counter
from datetime import timedelta
from functools import partial

from tests.soak import inside
from tests.soak.processes import pause_during
from tests.support import postgres, truth

REPLIES = {
    "429": 429,
    "5xx": 503,
    "reset": "reset",
    "truncated": "truncate",
    "stalled": "stall",
    "trickling": "trickle",
}
CLOCK_ERRORS = (timedelta(minutes=20), timedelta(hours=5), timedelta(days=3), timedelta(days=45))
_REFUSED_WRITE = re.compile("read-?only|cannot be written|cannot lock it")


class Faults:
    def __init__(self, processes, server, relay):
        self.processes, self.world, self.site = processes, processes.world, processes.site
        self.random, self._server, self._relay = self.world.random, server, relay
        self.struck, self.struck_under = Counter(), Counter()
        self.of_any_release = {
            "expired token": self.world.kiwify.tokens.clear,
            "kill -9 sync": lambda: processes.sync.kill() if processes.sync else self._kill_receiver(),
            "kill -9 receiver": self._kill_receiver,
            "overlapping run": self._overlap,
            "repeated deliveries": self._repeat_deliveries,
            "lost deliveries": self._lose_deliveries,
        }
        if server:
            self.of_any_release |= {
                "restart": self._restart,
                "dropped connections": self._drop,
                "silence": self._silence,
            }
        self.kinds = self.of_any_release | {
            "import": partial(self._import, kills=False),
            "kill -9 import": partial(self._import, kills=True),
            "switch between cron and run": self._switch,
            "unstorable record": self._fail_a_record,
            "replay": self._replay,
            "clock ahead": partial(self._move_the_clock, 1),
            "clock behind": partial(self._move_the_clock, -1),
            "read-only database": self._refuse_writes,
            "forget": self._forget,
        }

    def strike(self, fault):
        """Each platform also spoils its next reply, so that this fault meets those of the APIs."""
        self.processes.meet_a_run()
        self.processes.witness.look()
        mode = "cron" if self.processes.sync else "run"
        struck = [
            fault,
            *map(self._fail_a_request, [it for it in self.site.upstreams.values() if not it.pending_faults]),
        ]
        self.struck.update(struck)
        self.struck_under[mode] += len(struck)
        self.processes.note(f"Fault {self.struck.total()}, under {mode}: {fault}. Replies: {', '.join(struck[1:])}")
        self.kinds[fault]()
        self.processes.deliver()

    def wait_for_the_last(self):
        self.processes.keep_going(lambda: not any(it.pending_faults for it in self.site.upstreams.values()))

    def _fail_a_request(self, upstream):
        upstream.fail(REPLIES[name := self.random.choice(list(REPLIES))])
        return name

    def _kill_receiver(self):
        self.processes.receiver.process.kill()
        self.processes.receiver.process.wait()
        self.world.change()
        self.processes.listen()

    def _overlap(self):
        """The first sync is paused while the second starts. It may hold no account just then, so this tries again."""
        for _ in range(20):
            second = self.processes.spawn("sync")
            if self.processes.sync:
                pause_during(self.processes.sync, second)
            self.processes.finish(second)
            if second.returncode == 4:
                return
            self.processes.meet_a_run()
        raise AssertionError("no overlapping run was turned away")

    def _repeat_deliveries(self):
        self.world.unacknowledged += self.random.sample(self.world.sent, min(len(self.world.sent), 15))

    def _lose_deliveries(self):
        self.world.loses_deliveries = True
        for _ in range(30):
            self.world.change()
        self.world.loses_deliveries = False

    def _import(self, kills):
        self.processes.finish_sync()
        for _ in range(10):
            self.world.change()
        before = self._last_run()
        files = filter(None, [self.world.sales_export(), self.world.subscriptions_export()])
        importing = self.processes.start_import(*files)
        while kills and importing.poll() is None:
            time.sleep(self.random.uniform(0.02, 0.1))
            if self._runs_since(before, "command = 'import'"):
                importing.kill()
        self.processes.finish(importing)

    def _switch(self):
        processes = self.processes
        processes.stop_receiver()
        processes.command = "run" if processes.sync else "serve"
        processes.listen()
        processes.finish_sync()  # `run` has begun beside it.
        processes.sync = None if processes.sync else processes.spawn("sync")

    def _restart(self):
        self._server.stop()
        self.world.change()
        self.processes.deliver()
        self._server.start()

    def _drop(self):
        with postgres.connect(self._server.url) as admin:
            admin.execute("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'kiwisync'")

    def _silence(self):
        """In the end the server's keep-alive would drop these connections, and with them their locks."""
        self._relay.silence()
        (timer := threading.Timer(4, self._relay.cut_the_silent)).start()
        self.processes.deliver()
        self.processes.keep_going(lambda: not timer.is_alive())

    def _fail_a_record(self):
        """Of two new records, one cannot be written for a while. The upstream rests, so that both stay as they are."""
        table = self.random.choice(["sales", "products"])
        account = "kiwify" if table == "sales" else self.random.choice(list(self.site.upstreams))
        upstream, wait = self.site.upstreams[account], partial(self.processes.keep_going, changes=False)

        def is_stored(record_id):
            return self.site.count(table, f"account = '{account}' AND id = '{record_id}'")

        def is_set_aside():
            return self.site.count("sync_problems", f"record_id = '{marked}' AND resolved_at IS NULL")

        with contextlib.ExitStack() as stack:
            with upstream.lock:
                marked, other = _add_two(upstream, table)
                self.world.catalogues[account].record()
                stack.enter_context(inside.switched_on(self.site.folder / inside.UNSTORABLE_ID, marked))
            self.processes.note(f"The record is {marked}, of {account}'s {table}.")
            wait(lambda: is_set_aside() and is_stored(other))
            assert not is_stored(marked), "a write that failed was not rolled back"
            if self.processes.sync:
                output = self.processes.finish(self.processes.sync)
                assert self.processes.sync.returncode != 0, f"a sync exited 0 without {marked}: {output}"
            else:
                outcome = self._next_run(f"account = '{account}' AND stream = '{table}'", wait)["outcome"]
                assert outcome != "ok", f"a run was ok without {marked}"
        wait(lambda: is_stored(marked) and not is_set_aside())

    def _replay(self):
        """Under cron, a sync turns the replay away from the accounts that it holds, so a second one follows it."""
        for _ in range(5):
            before, replay = self._last_run(), self.processes.spawn("replay")
            self._deliver_during(replay)
            if replay.returncode in (0, 3):
                assert self._runs_since(before, "command = 'replay'"), "the replay did nothing"
                return
            self.processes.finish_sync()
        raise AssertionError("every replay was turned away")

    def _move_the_clock(self, direction):
        """The clock jumps in mid-run, stays wrong for a whole run of some account's sales, and jumps back."""
        error = direction * self.random.choice(CLOCK_ERRORS)
        self.processes.note(f"The clock is off by {error}.")
        misdated = []

        def has_run_with_it():
            runs = self._runs_since(before, "stream = 'sales' AND command = 'sync'")
            wrong_now = self.site.clock.now() + error
            if not misdated:
                misdated.extend(
                    it["id"] for it in runs if abs(truth.plain(it["started_at"]) - wrong_now) < abs(error) / 2
                )
            # The row of a run that found nothing new may be deleted soon after its end.
            return misdated and all(it["finished_at"] for it in runs if it["id"] in misdated)

        before = self._last_run()
        with inside.switched_on(self.site.folder / inside.CLOCK_ERROR, round(error.total_seconds())):
            self.processes.keep_going(has_run_with_it)
            self.processes.deliver()

    def _refuse_writes(self):
        processes, logged = self.processes, len(self.processes.log.read_text())

        def was_refused():
            processes.deliver()
            has_ended = processes.sync and processes.sync.poll() is not None
            if processes.sync and not (has_ended and _REFUSED_WRITE.search(processes.finish(processes.sync))):
                return False
            return _REFUSED_WRITE.search(processes.log.read_text()[logged:])

        excuse = processes.excuse
        processes.excuse = excuse if self._server else self.site.database.path.name
        with _read_only_server(self._server) if self._server else _read_only_files(self.site.database.path):
            processes.keep_going(was_refused)
        processes.excuse = excuse

    def _forget(self):
        """The buyer is erased while a backfill reads every sale again, theirs among them."""
        processes = self.processes
        processes.finish_sync()
        before, load = self._last_run(), processes.spawn("backfill", "sales")
        processes.keep_going(
            lambda: load.poll() is not None or self._runs_since(before, "command = 'backfill'"), syncs=False
        )
        assert load.poll() is None, f"the load ended before the buyer was erased: {processes.finish(load)}"
        assert any(self._erase_someone() for _ in range(5)), "`forget` found none of five buyers"
        processes.finish(load)

    def _erase_someone(self):
        """Returns how many records were theirs. There are none if their sale is not stored yet."""
        output = self._deliver_during(forget := self.processes.spawn("forget", self.world.forget_someone(), "--json"))
        assert forget.returncode == 0, output
        return json.JSONDecoder().raw_decode(output, output.index("{"))[0]["records"]

    def _deliver_during(self, process):
        self.processes.keep_going(lambda: self.processes.deliver() or process.poll() is not None, syncs=False)
        return self.processes.finish(process)

    def _last_run(self):
        return self.site.one("SELECT max(id) FROM sync_runs")

    def _runs_since(self, run_id, where):
        return self.site.dicts(f"SELECT * FROM sync_runs WHERE id > {run_id} AND {where} ORDER BY id")

    def _next_run(self, where, wait):
        """Waits for a run that begins after now to end, and returns its row."""
        before, ended = self._last_run(), []
        wait(lambda: ended.extend(self._runs_since(before, f"{where} AND finished_at IS NOT NULL")) or ended)
        return ended[-1]


def _add_two(upstream, table):
    if table == "sales":
        return [upstream.add_sale(status="paid")["id"] for _ in range(2)]
    upstream.add_products(2)
    return list(upstream.products)[-2:]


@contextlib.contextmanager
def _read_only_server(server):
    """A hosted database does this when its disk is nearly full. It affects the open connections too."""
    with postgres.connect(server.url) as admin:
        admin.execute("ALTER SYSTEM SET default_transaction_read_only = on")
        admin.execute("SELECT pg_reload_conf()")
        try:
            yield
        finally:
            admin.execute("ALTER SYSTEM RESET default_transaction_read_only")
            admin.execute("SELECT pg_reload_conf()")


@contextlib.contextmanager
def _read_only_files(database):
    """This is `chmod -R a-w` on the database, its logs and its locks. `inside` makes even root obey it."""

    def change_modes(change):
        for path in [*database.parent.glob(f"{database.name}*"), *database.parent.glob(f"{database.name}.locks/*")]:
            with contextlib.suppress(FileNotFoundError):
                path.chmod(change(path.stat().st_mode))

    change_modes(lambda mode: mode & ~0o222)
    try:
        yield
    finally:
        change_modes(lambda mode: mode | 0o200)
