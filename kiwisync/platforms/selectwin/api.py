"""Authenticate with Selectwin's API, page through its lists, and read how long it asks us to wait."""

from collections.abc import Callable, Mapping

from kiwisync.http.auth import KeyAuth
from kiwisync.http.client import Client
from kiwisync.http.reply import Reply, number
from kiwisync.platforms.base import has_data
from kiwisync.platforms.paging import Listing, Page, Position, list_all


def auth(settings: Mapping[str, str], name: Callable[[str], str]) -> KeyAuth:
    headers = {"selectkey": settings["api_key"]}
    if "account" in settings:
        headers["X-Selectwin-Account"] = settings["account"]
    return KeyAuth(headers, settings["api_key"], f"{name('api_key')} and {name('account')}")


def wait_in_body(reply: Reply) -> float | None:
    """Return the seconds that an error's body asks us to wait, if it names any."""
    minutes = number(reply.error.get("retryAfterMinutes"))
    return None if minutes is None else minutes * 60


def list_whole(client: Client, route: str) -> Listing:
    """Read every page of a list that is paged by offset and has its items under `data`."""

    def read(position: Position) -> Page:
        body = client.get(route, {"offset": position.offset, "limit": position.size}, has_data).body
        more = body.get("hasMore")  # `page.offset.next` is of no use, because it never becomes null.
        return Page(body["data"], number(body.get("total")), more if isinstance(more, bool) else None)

    return list_all(read)
