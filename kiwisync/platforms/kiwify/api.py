"""This module makes the requests to Kiwify. The key can move money, so nothing is sent but the token call and GETs."""

import re
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from kiwisync.errors import CredentialsError, PlatformError, RefusedError, ScopeError
from kiwisync.http.auth import Caller
from kiwisync.http.client import Check, Client, Params
from kiwisync.http.reply import Reply, number
from kiwisync.model.records import Document
from kiwisync.platforms.base import has_data
from kiwisync.platforms.paging import Listing, Page, Position, list_all, path
from kiwisync.platforms.streams import TimeRange

_ABOUT_THE_TOKEN = re.compile(r"auth|token", re.IGNORECASE)
_ABOUT_THE_SCOPE = re.compile(r"scope|permiss", re.IGNORECASE)


class TokenAuth:
    """This keeps one OAuth token for all of an account's threads, and renews it when it expires or is refused."""

    def __init__(self, settings: Mapping[str, str], name: Callable[[str], str]) -> None:
        self._settings, self._name = settings, name
        self._renewing = threading.Lock()
        self._judging = threading.Lock()
        self._token: str | None = None
        self._issued: list[str] = []
        self._is_fresh: Callable[[], bool] = lambda: False
        self._unproven = 0
        self._failure: PlatformError | None = None
        self.scopes: frozenset[str] = frozenset()

    def prepare(self, client: Caller) -> None:
        with self._renewing:
            if self._failure:
                raise self._failure
            if self.headers() is None:
                try:
                    self._renew(client)
                except PlatformError as error:
                    # The waiting threads get the same answer, not a round of retries each.
                    self._failure = error if isinstance(error, CredentialsError) else PlatformError(str(error))
                    raise self._failure from None

    def headers(self) -> dict[str, str] | None:
        if (token := self._token) is None or not self._is_fresh():
            return None
        return {"Authorization": f"Bearer {token}", "x-kiwify-account-id": self._settings["account_id"]}

    def must_resend(self, sent: Mapping[str, str], reply: Reply) -> bool:
        said = f"{reply.error.get('code')} {reply.error.get('message')}"
        refused = reply.status == 401 or (reply.status == 400 and bool(_ABOUT_THE_TOKEN.search(said)))
        if refused and "scope" in said.lower():
            return False
        with self._judging:
            if sent["Authorization"] == f"Bearer {self._token}":
                if refused:
                    self._token = None
                elif reply.status < 500 and reply.status != 429:
                    self._unproven = 0
            if refused and self._token is None and self._unproven >= 3:
                self._failure = CredentialsError(
                    f"Kiwify refuses every new token ({reply.describe()}). "
                    f"Check that {self._name('account_id')} is the account that owns the key."
                )
                raise self._failure
        return refused

    def secrets(self) -> list[str]:
        return [self._settings["client_secret"], *self._issued]

    def lacks(self, scope: str, evidence: str) -> ScopeError:
        risk = " A key with that scope can withdraw money." if scope == "financial" else ""
        return ScopeError(
            f"The key in {self._name('client_id')} lacks the `{scope}` scope ({evidence}). Give it that scope in "
            f"Kiwify's dashboard, and check that {self._name('account_id')} is its account.{risk}"
        )

    def _renew(self, client: Caller) -> None:
        form = {key: self._settings[key] for key in ("client_id", "client_secret")}
        try:
            body = client.post_form("/oauth/token", form, _has_token).body
        except RefusedError as error:
            if error.status not in (400, 401, 403):
                raise PlatformError(f"{error} Check {self._name('base_url')}.") from None
            raise CredentialsError(
                f"{error} Check {self._name('client_id')} and {self._name('client_secret')}."
            ) from None
        clock = client.clock
        # A token that lapses before it can be used would be renewed without end.
        lifetime = max((number(body.get("expires_in")) or 86400) * 0.95, client.round_seconds)
        expires = clock.monotonic() + lifetime
        scope = body.get("scope")
        with self._judging:
            self.scopes = frozenset(scope.replace(",", " ").split() if isinstance(scope, str) else ())
            self._is_fresh = lambda: clock.monotonic() < expires
            self._token = body["access_token"]
            self._issued = [*self._issued[-3:], body["access_token"]]
            self._unproven += 1


def _has_token(body: Any) -> bool:
    token = body.get("access_token") if isinstance(body, dict) else None
    return isinstance(token, str) and re.fullmatch(r"[!-~]+", token) is not None


def _prepared(client: Client) -> TokenAuth:
    auth = client.session.auth
    assert isinstance(auth, TokenAuth)
    auth.prepare(client)
    return auth


def scopes(client: Client) -> frozenset[str]:
    return _prepared(client).scopes


def get(client: Client, scope: str, at: str, params: Params, expect: Check) -> Reply:
    auth = _prepared(client)
    if auth.scopes and scope not in auth.scopes:
        raise auth.lacks(scope, f"it has: {' '.join(sorted(auth.scopes))[:200]}")
    try:
        return client.get(at, params, expect)
    except RefusedError as error:
        # When the token names the scope, a refusal has another cause, and must not pass for a skipped stream.
        if not auth.scopes and _is_about_scope(error):
            raise auth.lacks(scope, str(error).rstrip(".")) from None
        raise


def _is_about_scope(error: RefusedError) -> bool:
    return error.status in (400, 401, 403) and bool(_ABOUT_THE_SCOPE.search(str(error)) or "FORBIDDEN" in str(error))


def _total(body: Any) -> float | None:
    pagination = body.get("pagination")
    return number(pagination.get("count")) if isinstance(pagination, dict) else None


def _items(body: Any, within: str | None) -> Any:
    data = body.get("data") if isinstance(body, dict) else None
    return data.get(within) if within and isinstance(data, dict) else data


def _page(client: Client, scope: str, at: str, params: Params, within: str | None) -> Reply:
    return get(client, scope, at, params, lambda body: isinstance(_items(body, within), list))


def first_item(client: Client, scope: str, at: str, within: str | None = None) -> Reply:
    return _page(client, scope, at, {"page_number": 1, "page_size": 1}, within)


def list_whole(
    client: Client,
    scope: str,
    at: str,
    params: Params | None = None,
    within: str | None = None,
    may_repeat: bool = False,
) -> Listing:
    """Read every page of a list. If the reply's `data` is an object, `within` names the list inside it."""

    def read(position: Position) -> Page:
        paging = {"page_number": position.number, "page_size": position.size}
        body = _page(client, scope, at, {**(params or {}), **paging}, within).body
        return Page(_items(body, within), _total(body))

    return list_all(read, may_repeat=may_repeat)


def ping(client: Client) -> Reply:
    return first_item(client, "products", "/products")


def list_products(client: Client) -> Listing:
    return list_whole(client, "products", "/products")


def fetch_product(
    client: Client, product_id: str, listed: dict[str, Any] | None, price_ids: Collection[str]
) -> Document | None:
    payload = client.find(path("products", product_id))
    if listed is not None and listed.get("status") == "deleted":
        return Document("product", payload or listed)  # It is still listed, so it only changed status.
    if payload is None or (listed is None and payload.get("status") == "deleted"):
        return None
    # Older details leave the currency out, and the default must not overrule the list.
    if not payload.get("currency") and (currency := (listed or {}).get("currency")):
        payload["currency"] = currency
    return Document("product", payload)


def locate(client: Client, ids: Sequence[str]) -> Listing:
    """Look these products up in the product list, because only the list is sure to give a product's currency."""
    listed = list_products(client).items
    return Listing({key: listed[key] for key in ids if key in listed}, extra_products={key: set() for key in ids})


class SalesQuery(NamedTuple):
    created: TimeRange
    updated: TimeRange | None
    status: str | None
    page: int
    size: int


class SalesPage(NamedTuple):
    items: list[Any]
    stated_total: int
    size: int | None
    """This is the page size, where the reply states it."""


def sales_page(client: Client, query: SalesQuery) -> SalesPage:
    created, updated, status, page, size = query
    params: dict[str, str | int] = {
        "start_date": instant(created[0]),
        "end_date": instant(created[1]),
        "view_full_sale_details": "true",
        "page_number": page,
        "page_size": size,
    }
    if status:
        params["status"] = status
    if updated:
        params |= {"updated_at_start_date": instant(updated[0]), "updated_at_end_date": instant(updated[1])}
    body = get(client, "sales", "/sales", params, lambda body: has_data(body) and _total(body) is not None).body
    served = int(number(body["pagination"].get("page_size")) or 0)
    return SalesPage(body["data"], int(_total(body) or 0), served or None)


def instant(moment: datetime) -> str:
    # A bare date would mean midnight UTC, and drop the last day.
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
