"""Start the command line by forking a process that has already imported it, which saves a second each time."""

import multiprocessing
import os
import pkgutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import reduction

import kiwisync

IS_AVAILABLE = sys.platform == "linux"
_OWN = [module.name for module in pkgutil.walk_packages(kiwisync.__path__, "kiwisync.")]
_PRELOADED = ["pytest", "alembic.command", "jinja2", __name__, *(name for name in _OWN if "__main__" not in name)]


class ForkedProcess:
    """A real process with the part of `subprocess.Popen` that the tests use. Its stderr goes to its stdout."""

    def __init__(self, code, arguments, env, cwd, stdout=None):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        reading, writing = os.pipe() if stdout is None else (None, os.dup(stdout.fileno()))
        self.stdout = None if reading is None else os.fdopen(reading)
        self._process = context.Process(target=_run, args=(code, arguments, env, cwd, _Descriptor(writing)))
        self._process.start()
        os.close(writing)
        self.pid, self.kill, self.terminate = self._process.pid, self._process.kill, self._process.terminate

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.wait()
        if self.stdout:
            self.stdout.close()

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("kiwisync", timeout)
        return self.returncode

    def communicate(self, timeout=None):
        with ThreadPoolExecutor(1) as pool:
            output = pool.submit(self.stdout.read)
            try:
                self.wait(timeout)
            finally:
                self.kill()
        return output.result(), None


class _Descriptor:
    """A file descriptor that is handed to the child when the child's arguments are pickled."""

    def __init__(self, number):
        self._number = number

    def __reduce__(self):
        return _received, (reduction.DupFd(self._number),)


def _received(duplicate):
    return duplicate.detach()


def _run(code, arguments, env, cwd, output):
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.close(output)
    # The inherited stream objects remember what kind of file they were opened on.
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1, closefd=False) for number in (1, 2))
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    time.tzset()
    sys.argv = ["kiwisync", *arguments]
    exec(code, {"__name__": "__main__"})
