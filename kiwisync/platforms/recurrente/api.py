"""Authenticate with Recurrente's API, and page through its lists."""

from collections.abc import Callable, Mapping

from kiwisync.errors import RefusedError
from kiwisync.http.auth import KeyAuth
from kiwisync.http.client import Client
from kiwisync.http.reply import number
from kiwisync.platforms.base import is_array
from kiwisync.platforms.paging import Listing, Page, Position, list_all


def auth(settings: Mapping[str, str], name: Callable[[str], str]) -> KeyAuth:
    headers = {"X-SECRET-KEY": settings["secret_key"]}
    if "public_key" in settings:
        headers["X-PUBLIC-KEY"] = settings["public_key"]
    return KeyAuth(headers, settings["secret_key"], f"{name('secret_key')} and {name('public_key')}")


def list_whole(client: Client, route: str) -> Listing:
    """Read every page of a list. Recurrente gives the numbers of pages and items in headers."""

    def read(position: Position) -> Page:
        reply = client.get(route, {"page": position.number, "items": position.size}, is_array)
        pages = number(reply.headers.get("total-pages"))
        more = None if pages is None else position.number < pages
        return Page(reply.body, number(reply.headers.get("total-count")), more)

    try:
        return list_all(read)
    except RefusedError as error:
        if error.status not in (400, 422):
            raise
        return list_all(read, size=10)  # The largest allowed page size is not published.
