"""Tell a key that may not read one stream from a request that failed."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from kiwisync.errors import RefusedError, ScopeError


@contextmanager
def permission(what: str, advice: str, statuses: Collection[int] = (403,)) -> Iterator[None]:
    """Turn a refusal with one of these statuses into a ScopeError, so that the account's other streams still sync."""
    try:
        yield
    except RefusedError as error:
        if error.status not in statuses:
            raise
        raise ScopeError(f"The key may not read {what}. {error} {advice}") from None
