"""`run` inside this process, on a clock that moves only when it is told to."""

import contextlib
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from kiwisync.clock import Clock
from kiwisync.engine.job import Runtime, open_job
from kiwisync.service.supervisor import syncing_in_background
from tests.support.site import wait_until


class StillClock(Clock):
    """A sleeper wakes when the test has moved the time past its end."""

    def __init__(self):
        self._start, self._passed, self._moved = datetime.now(UTC), 0.0, threading.Condition()
        self.sleepers = {}

    def now(self):
        return self._start + timedelta(seconds=self._passed)

    def monotonic(self):
        return self._passed

    def sleep(self, seconds, halt):
        with self._moved:
            end = self.sleepers[threading.current_thread()] = self._passed + seconds
            try:
                while self._passed < end:
                    halt.check()
                    self._moved.wait(0.05)
            finally:
                del self.sleepers[threading.current_thread()]

    def advance(self, **span):
        with self._moved:
            self._passed += timedelta(**span).total_seconds()
            self._moved.notify_all()

    def has_asleep(self, threads):
        with self._moved:
            return all(self.sleepers.get(thread, 0) > self._passed for thread in threads)


class Live:
    def __init__(self, site, threads):
        self.site, self._threads = site, threads

    def settle(self):
        deadline = time.monotonic() + 60
        while not self.site.clock.has_asleep(self._threads):
            assert time.monotonic() < deadline, "its duties never came to rest"
            time.sleep(0.002)

    def pass_time(self, seconds, step=10):
        """Each duty that falls due runs to its end before the next step."""
        for _ in range(int(seconds / step)):
            self.site.clock.advance(seconds=step)
            self.settle()


def still(site):
    site.clock = site.simulator.clock = StillClock()
    return site


@contextlib.contextmanager
def running(site, settle=True):
    settings, before = site.settings, set(threading.enumerate())
    with (
        open_job("serve", settings, Runtime(site.clock), is_lasting=True) as job,
        syncing_in_background(job, settings.accounts, list(site.upstreams)),
    ):
        live = Live(site, [it for it in set(threading.enumerate()) - before if "repeat" in it.name])
        if settle:
            live.settle()
            live.pass_time(2, step=1)
        yield live


@contextlib.contextmanager
def monitor(status=200):
    """Yields a URL with a secret in it, and the paths that it has been called with."""
    calls = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            calls.append(self.path)
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/ping/segredo-do-monitor", calls
        finally:
            server.shutdown()


def booked(site, receiver, *deliveries):
    assert [receiver.post(it) for it in deliveries] == [200] * len(deliveries)
    wait_until(lambda: site.count("sync_deliveries", "state = 'pending'") == 0)
