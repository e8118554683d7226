"""`run` inside this process, on a clock that moves only when it is told to."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from kiwisync.engine.job import Runtime, open_job
from kiwisync.service.supervisor import syncing_in_background
from tests.support.site import wait_until
from tests.support.still_clock import StillClock


class Live:
    def __init__(self, site, threads):
        self.site, self._threads = site, threads

    def settle(self):
        self.site.clock.wait_for(self._threads)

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
