"""Move the clock of a real `kiwisync run` process from outside, and ask it what it holds. This needs Linux's /proc."""

import gc
import os
import threading
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from multiprocessing.connection import Client, Listener
from pathlib import Path

from kiwisync.engine.job import Runtime
from kiwisync.service import live_report, server
from tests.support.still_clock import StillClock


@contextmanager
def serving(site):
    """Start `run`, and yield its receiver and a function that takes either the seconds to pass or "measure"."""
    address, root = str(site.folder / "probe"), str(Path(__file__).parents[1])
    prelude = f"import sys; sys.path.append({root!r}); from benchmarks import probe; "
    prelude += f"probe.attach({address!r}, {site.clock.now().isoformat()!r})"
    with Listener(address) as listener:
        receiver = site.serve(command="run", prelude=prelude)
        assert receiver.process.poll() is None, (site.folder / "serve.log").read_text()
        with listener.accept() as channel:

            def ask(question):
                channel.send(question)
                try:
                    return channel.recv()
                except EOFError:
                    raise RuntimeError((site.folder / "serve.log").read_text()[-3000:]) from None

            ask(0)
            yield receiver, ask


def attach(address, start):
    """Call this inside the measured process, before `run` starts."""
    clock = StillClock(datetime.fromisoformat(start))
    server.Runtime, live_report.Clock = partial(Runtime, clock), lambda: clock
    threading.Thread(target=_answer, args=[Client(address), clock], daemon=True).start()


def _answer(channel, clock):
    with channel:
        while True:
            if (question := channel.recv()) == "measure":
                channel.send(_measure())
            else:
                clock.advance(seconds=question)
                clock.wait_for([it for it in threading.enumerate() if "repeat" in it.name])
                channel.send(None)


def _measure():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    gc.collect()
    return {
        "resident MB": round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, 1),
        "Python objects": len(gc.get_objects()) + gc.get_freeze_count(),
        "threads": threading.active_count() - 1,
    }
