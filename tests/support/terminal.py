"""Answer a command's questions on a real terminal of 80 columns."""

import fcntl
import os
import pty
import select
import struct
import termios
from contextlib import suppress

# Tests that were started in the background inherit an ignored Ctrl-C, which no terminal would pass on.
_TAKE_THE_TERMINAL = """
import fcntl, os, signal, termios
os.setsid()
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
signal.signal(signal.SIGINT, signal.default_int_handler)
"""


def converse(site, arguments, *answers, variables=None):
    """Each answer is a part of its question, and what to type. Returns the exit code and the whole screen."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 80, 0, 0))
    process = site.spawn(*arguments, patch=_TAKE_THE_TERMINAL, variables=variables, stdin=theirs, stdout=theirs)
    os.close(theirs)
    screen, seen = b"", 0
    with suppress(OSError):  # which is how a terminal ends
        for question, answer in (*answers, ("\0", "")):
            while not (question.encode() in screen[seen:] and screen.endswith(b": ")):
                assert select.select([ours], [], [], 60)[0], f"no {question!r} after {screen[seen:]!r}"
                screen += os.read(ours, 4096)
            seen = len(screen)
            os.write(ours, f"{answer}\n".encode())
    os.close(ours)
    return process.wait(30), screen.decode().replace("\r\n", "\n")
