"""Authenticate with Recurrente's API, and page through its lists."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from kiwisync.errors import RefusedError
from kiwisync.http.auth import KeyAuth
from kiwisync.http.client import Client, Params
from kiwisync.http.reply import Reply, number
from kiwisync.platforms import scopes
from kiwisync.platforms.base import is_array
from kiwisync.platforms.paging import Listing, Page, Position, list_all

BAD_REQUEST = (400, 422)
SMALL_PAGE = 10
"""The largest allowed page size is not published, so this one is tried when a larger one is refused."""


def auth(settings: Mapping[str, str], name: Callable[[str], str]) -> KeyAuth:
    headers = {"X-SECRET-KEY": settings["secret_key"]}
    if "public_key" in settings:
        headers["X-PUBLIC-KEY"] = settings["public_key"]
    return KeyAuth(headers, settings["secret_key"], f"{name('secret_key')} and {name('public_key')}")


def get_page(client: Client, route: str, position: Position, filters: Params | None = None) -> Reply:
    return client.get(route, {**(filters or {}), "page": position.number, "items": position.size}, is_array)


def page_of(reply: Reply, position: Position) -> Page:
    """Recurrente gives the numbers of pages and items in headers."""
    pages = number(reply.headers.get("total-pages"))
    more = None if pages is None else position.number < pages
    return Page(reply.body, number(reply.headers.get("total-count")), more)


def list_whole(client: Client, route: str) -> Listing:
    def read(position: Position) -> Page:
        return page_of(get_page(client, route, position), position)

    try:
        return list_all(read)
    except RefusedError as error:
        if error.status not in BAD_REQUEST:
            raise
        return list_all(read, size=SMALL_PAGE)


def permission(what: str) -> AbstractContextManager[None]:
    """A 404 for a whole list is taken as a refusal too."""
    return scopes.permission(what, "Ask Recurrente to allow it.", statuses=(403, 404))


def is_test(payload: dict[str, Any]) -> bool:
    """Say whether a payload is test data, which is marked at its top, in its checkout or in the refunded payment."""
    parts = (payload.get("checkout"), payload.get("intentable"))
    is_marked = payload.get("live_mode") is False or bool(payload.get("sandbox_id"))
    return is_marked or any(is_test(part) for part in parts if isinstance(part, dict))
