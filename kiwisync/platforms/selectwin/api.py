"""Authenticate with Selectwin's API, page through its lists, and read how long it asks us to wait."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from kiwisync.http.auth import KeyAuth
from kiwisync.http.client import Client, Params
from kiwisync.http.reply import Reply, number
from kiwisync.platforms import scopes
from kiwisync.platforms.base import has_data
from kiwisync.platforms.paging import Listing, Page, Position, list_all, path

PAGE_SIZE = 50
"""The reference page allows 50 transactions on a page and the OpenAPI file 100, so this size suits both."""


def auth(settings: Mapping[str, str], name: Callable[[str], str]) -> KeyAuth:
    headers = {"selectkey": settings["api_key"]}
    if "account" in settings:
        headers["X-Selectwin-Account"] = settings["account"]
    return KeyAuth(headers, settings["api_key"], f"{name('api_key')} and {name('account')}")


def wait_in_body(reply: Reply) -> float | None:
    """Return the seconds that an error's body asks us to wait, if it names any."""
    minutes = number(reply.error.get("retryAfterMinutes"))
    return None if minutes is None else minutes * 60


def permission(what: str) -> AbstractContextManager[None]:
    return scopes.permission(what, "Allow that in Selectwin's dashboard, and they load on the next sync.")


def find(client: Client, collection: str, record_id: str) -> dict[str, Any] | None:
    with permission(collection):
        return client.find(path(collection, record_id))


def page(client: Client, route: str, filters: Params, offset: int = 0, size: int = PAGE_SIZE) -> Page:
    """Read one page of a list that is paged by offset and has its items under `data`."""
    body = client.get(route, {**filters, "offset": offset, "limit": size}, has_data).body
    more = body.get("hasMore")  # `page.offset.next` is of no use, because it never becomes null.
    return Page(body["data"], number(body.get("total")), more if isinstance(more, bool) else None)


def list_whole(client: Client, route: str, filters: Params | None = None, size: int = 100) -> Listing:
    def read(position: Position) -> Page:
        return page(client, route, filters or {}, position.offset, position.size)

    return list_all(read, size)
