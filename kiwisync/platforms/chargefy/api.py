"""Authenticate with Chargefy's API, and page through its lists."""

from collections.abc import Callable, Mapping

from kiwisync.http.auth import KeyAuth
from kiwisync.http.client import Client
from kiwisync.platforms.base import has_data
from kiwisync.platforms.paging import Page, Position


def auth(settings: Mapping[str, str], name: Callable[[str], str]) -> KeyAuth:
    headers = {"Authorization": f"Bearer {settings['api_key']}"}
    if "organization" in settings:
        headers["Organization"] = settings["organization"]
    return KeyAuth(headers, settings["api_key"], f"{name('api_key')} and {name('organization')}")


def fetch_page(client: Client, route: str, position: Position, filters: Mapping[str, str]) -> Page:
    """Fetch one page of a list. Chargefy's cursor is the id of the last item of the previous page."""
    cursor = {"starting_after": position.after} if position.after else {}
    body = client.get(route, {"limit": position.size, **cursor, **filters}, has_data).body
    return Page(body["data"], more=more if isinstance(more := body.get("has_more"), bool) else None)
