"""Authenticate with Chargefy's API, and page through its lists."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from kiwisync.errors import PlatformError, RefusedError
from kiwisync.http.auth import KeyAuth
from kiwisync.http.client import Check, Client, Params, is_object
from kiwisync.http.reply import Reply
from kiwisync.mapping.fields import id_of
from kiwisync.platforms import scopes
from kiwisync.platforms.base import has_data
from kiwisync.platforms.paging import Page, Position, path

Payload = dict[str, Any]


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


def get(client: Client, route: str, params: Params | None = None, expect: Check = has_data) -> Reply:
    """Make a request for sales or subscriptions, which a key that reads the catalogue may still be denied."""
    advice = "To load sales and subscriptions, use a key that may read them."
    with scopes.permission(f"Chargefy's {route.split('/')[1]}", advice):
        return client.get(route, params, expect)


def find(client: Client, collection: str, record_id: str, params: Params | None = None) -> Payload | None:
    """Fetch one object, or return None if Chargefy says that it does not exist."""
    try:
        return dict(get(client, path(collection, record_id), params, is_object).body)
    except RefusedError as error:
        if error.status == 404 and "resource_missing" in str(error):
            return None
        raise


def pages(client: Client, route: str, filters: Params | None = None, after: str | None = None) -> Iterator[list[Any]]:
    """Yield each page of a list. The cursor is an id, so rows that are added meanwhile shift nothing."""
    while True:
        cursor = {"starting_after": after} if after else {}
        body = get(client, route, {"limit": 100, **cursor, **(filters or {})}).body
        items, more = body["data"], body.get("has_more")
        is_last = more is False or (not items and not more)
        if not is_last and last_id(items) in (None, after):
            raise PlatformError(f"Chargefy's list {route} says that it goes on, but does not. Run again later.")
        yield items
        if is_last:
            return
        after = last_id(items)


def last_id(items: list[Any]) -> str | None:
    return next(filter(None, map(id_of, reversed(items))), None)


def whole_list(client: Client, nested: Any, route: str, filters: Params) -> Payload:
    """Return a list that is nested in an object, with the rows that Chargefy left out of it."""
    rows = [row for page in pages(client, route, filters) for row in page]
    return {**(nested if isinstance(nested, dict) else {}), "data": rows, "has_more": False}
