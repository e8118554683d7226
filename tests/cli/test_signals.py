"""Ctrl-C exits 130, and SIGTERM 0."""

import json
import os
import signal
import subprocess
import threading

import pytest

from kiwisync.simulator.kiwify import Kiwify

pytestmark = pytest.mark.databases("either")

# A test run in the background of a shell inherits an ignored SIGINT.
FOREGROUND = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"


def spawn(site, *arguments, **options):
    return site.spawn(*arguments, patch=FOREGROUND, stderr=subprocess.PIPE, **options)


def ending(process):
    out, err = process.communicate(timeout=60)
    assert "Traceback" not in err
    return process.returncode, json.loads(out)["exit_code"]


@pytest.mark.parametrize(
    ("command", "number", "code"),
    [
        *((command, signal.SIGINT, 130) for command in ("sync", "backfill sales", "verify", "check")),
        ("sync", signal.SIGTERM, 0),
    ],
)
def test_a_signal_in_the_middle_of_a_command(lite, command, number, code):
    kiwify, once = lite.add(Kiwify), threading.Lock()
    kiwify.intercept = lambda request: process.send_signal(number) if once.acquire(blocking=False) else None
    process = spawn(lite, *command.split(), "--json")
    assert ending(process) == (code, code)


def test_ctrl_c_ends_an_import_that_waits_for_its_input(lite):
    reading, writing = os.pipe()
    with os.fdopen(reading) as source, os.fdopen(writing, "w") as sink:
        process = spawn(lite, "import", "-", "--json", stdin=source)
        sink.write(" " * 2**18)  # more than a pipe holds, so the import has begun to read
        sink.flush()
        process.send_signal(signal.SIGINT)
        assert ending(process) == (130, 130)


@pytest.mark.databases("both")
def test_ctrl_c_ends_a_query_that_never_gives_a_row(site):
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n"
    soon = """
import os, threading, kiwisync.store.query as query
stream = query.stream
query.stream = lambda *given: threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start() or stream(*given)"""
    process = site.spawn("sql", endless, "--json", patch=FOREGROUND + soon, stderr=subprocess.PIPE)
    assert ending(process) == (130, 130)


def test_ctrl_c_ends_the_whole_demo(lite):
    process = spawn(lite, "demo")
    next(line for line in process.stderr if "kiwisync-demo.db" in line)
    process.send_signal(signal.SIGINT)
    out, _ = process.communicate(timeout=60)
    assert (process.returncode, "2. " in out, (lite.folder / "kiwisync-demo.html").exists()) == (130, False, False)


def test_ctrl_c_is_the_normal_end_of_serve(lite):
    lite.add(Kiwify, webhook_token="t")
    process = spawn(lite, "serve", "--port", 0)
    next(line for line in process.stderr if "Receiving at" in line)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
