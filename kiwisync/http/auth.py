"""How a request proves whose it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from kiwisync.clock import Clock
from kiwisync.errors import CredentialsError
from kiwisync.http.reply import Reply


class Caller(Protocol):
    """What obtaining a token takes of a client."""

    clock: Clock
    round_seconds: float

    def post_form(self, path: str, form: Mapping[str, str], expect: Callable[[Any], bool]) -> Reply: ...


class Auth(Protocol):
    def prepare(self, client: Caller) -> None:
        """Obtain whatever `headers` needs."""

    def headers(self) -> Mapping[str, str] | None:
        """None when the credential lapsed after `prepare`."""

    def must_resend(self, sent: Mapping[str, str], reply: Reply) -> bool:
        """True when a renewed credential may help. Raises CredentialsError when none can."""

    def secrets(self) -> list[str]: ...


@dataclass(frozen=True, repr=False)
class KeyAuth:
    """A key that never expires."""

    fixed: Mapping[str, str]
    key: str
    settings: str
    """The settings to check when the platform turns the key down."""

    def prepare(self, client: Caller) -> None:
        pass

    def headers(self) -> Mapping[str, str]:
        return self.fixed

    def must_resend(self, sent: Mapping[str, str], reply: Reply) -> bool:
        if reply.status == 401:
            raise CredentialsError(f"The key was refused ({reply.describe()}). Check {self.settings}.")
        return False

    def secrets(self) -> list[str]:
        return [self.key]
