"""Start the command line by forking a process that has already imported it, which saves a second each time."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import reduction

IS_AVAILABLE = sys.platform == "linux"


def can_take(options):
    """Say whether `ForkedProcess` supports these options of `subprocess.Popen`."""
    are_streams = options.keys() <= {"stdin", "stdout", "stderr"}
    return are_streams and options.get("stdin") != subprocess.PIPE and subprocess.DEVNULL not in options.values()


class ForkedProcess:
    """A real process with the part of `subprocess.Popen` that the tests use. Its pipes carry text."""

    def __init__(self, code, arguments, env, cwd, stdin=None, stdout=subprocess.PIPE, stderr=subprocess.STDOUT):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "tests.support.preloaded"])
        self.stdout, output = _output(stdout)
        self.stderr, errors = _output(output if stderr == subprocess.STDOUT else stderr)
        source = os.open(os.devnull, os.O_RDONLY) if stdin is None else _duplicate(stdin)
        streams = (source, output, errors)
        self._process = context.Process(target=_run, args=(code, arguments, env, cwd, [*map(_Descriptor, streams)]))
        self._process.start()
        for number in streams:
            os.close(number)
        self.pid, self.kill, self.terminate = self._process.pid, self._process.kill, self._process.terminate

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.wait()
        for pipe in filter(None, (self.stdout, self.stderr)):
            pipe.close()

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
        with ThreadPoolExecutor(2) as pool:
            texts = [pipe and pool.submit(pipe.read) for pipe in (self.stdout, self.stderr)]
            try:
                self.wait(timeout)
            finally:
                self.kill()
        return tuple(text and text.result() for text in texts)


def _output(target):
    """Return the pipe that the test reads, if it asked for one, and a new descriptor for the child to write to."""
    if target != subprocess.PIPE:
        return None, _duplicate(target)
    reading, writing = os.pipe()
    return os.fdopen(reading), writing


def _duplicate(file):
    return os.dup(file if isinstance(file, int) else file.fileno())


class _Descriptor:
    """A file descriptor that is handed to the child when the child's arguments are pickled."""

    def __init__(self, number):
        self._number = number

    def __reduce__(self):
        return _received, (reduction.DupFd(self._number),)


def _received(duplicate):
    return duplicate.detach()


def _run(code, arguments, env, cwd, streams):
    for standard, number in enumerate(streams):
        os.dup2(number, standard)
        os.close(number)
    # The inherited stream objects remember what kind of file they were opened on.
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1, closefd=False) for number in (1, 2))
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    time.tzset()
    sys.argv = ["kiwisync", *arguments]
    exec(code, {"__name__": "__main__"})
