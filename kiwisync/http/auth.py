"""Define how requests are authenticated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from kiwisync.clock import Clock
from kiwisync.errors import CredentialsError
from kiwisync.http.reply import Reply


class Caller(Protocol):
    """This is the part of `Client` that an `Auth` needs to obtain a token."""

    clock: Clock
    round_seconds: float

    def post_form(self, path: str, form: Mapping[str, str], expect: Callable[[Any], bool]) -> Reply: ...


class Auth(Protocol):
    def prepare(self, client: Caller) -> None:
        """Obtain whatever `headers` needs."""

    def headers(self) -> Mapping[str, str] | None:
        """Return the headers that authenticate a request, or None if the token has expired since `prepare`."""

    def must_resend(self, sent: Mapping[str, str], reply: Reply) -> bool:
        """Return whether to send the request again with a new token. Raise CredentialsError if that cannot help."""

    def secrets(self) -> list[str]: ...


@dataclass(frozen=True, repr=False)
class KeyAuth:
    """This authenticates with an API key that never expires, by sending the `fixed` headers."""

    fixed: Mapping[str, str]
    key: str
    settings: str
    """An error names these settings when the platform refuses the key."""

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
