"""The errors that reach a user. Each message names the cause and the next step.

KiwisyncError            exit 1
├── UsageError           exit 2: usage, settings or an input file
├── DatabaseError
├── PlatformError
│   ├── CredentialsError
│   │   └── ScopeError
│   ├── RefusedError     the platform turned one request down
│   └── UnavailableError one request failed on every attempt
└── BusyError            exit 4: another run holds the account
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kiwisync.summary import Summary

MORE_FILES = "Raise the limit on open files (`ulimit -n`), or sync fewer accounts at once."


class KiwisyncError(Exception):
    exit_code = 1
    summary: "Summary | None" = None
    """This holds what each account's runs did, if the error came after they began."""


class UsageError(KiwisyncError):
    exit_code = 2


class DatabaseError(KiwisyncError):
    may_pass = False
    """This is true if the server was unreachable or full, so that trying again later may work."""


class PlatformError(KiwisyncError):
    pass


class CredentialsError(PlatformError):
    pass


class ScopeError(CredentialsError):
    pass


class RefusedError(PlatformError):
    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class UnavailableError(PlatformError):
    pass


class BusyError(KiwisyncError):
    exit_code = 4
