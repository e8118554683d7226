"""Kiwify: the catalogue, sales, webhooks, exports and the rest of an account."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from kiwisync.mapping.values import is_uuid
from kiwisync.model.records import Document
from kiwisync.platforms.base import Catalogue, Platform, Question, Setup, without_keys
from kiwisync.platforms.kiwify import api, checks, deliveries, exports, lists, normalized, products, sales, webhooks
from kiwisync.platforms.kiwify.personal_fields import PERSONAL_FIELDS
from kiwisync.platforms.kiwify.receiving import WEBHOOKS
from kiwisync.platforms.kiwify.sales_stream.stream import SALES
from kiwisync.platforms.unmapped import paths_without_a_column

_SECRETS = frozenset({"external_id", "director_cpf", "pix_key", "token", "url"})
"""These hold a ticket's entry code, a director's documents, and a webhook's token and address."""
_KINDS_WITH_SECRETS = {"unknown", *(collection.kind for collection in lists.COLLECTIONS)}
_PREFIXED_ID = re.compile(r"[a-z]{2,8}_\w+")
_OF_A_DELIVERY = frozenset(
    {"webhook_event_type", "order_ref", "order_status", "Product", "Customer", "Commissions", "Subscription"}
    | {"checkout_link", "store_id"}
)


def _recognise(payload: dict[str, Any]) -> str | None:
    """A payload is Kiwify's if it has a field that only Kiwify sends, or common fields beside a UUID."""
    if not _is_of_another_platform(payload):
        for collection in lists.COLLECTIONS:
            if collection.recognise(payload):
                return collection.kind
    if payload.keys() & {"triggers", "legal_entities", "pix_key"} and not deliveries.kind_of(payload):
        return None  # the settings of a webhook or of the account, which have a name as products do
    payload = deliveries.unwrap(payload)
    if _is_of_another_platform(payload):
        return None
    keys = payload.keys()
    if kind := deliveries.kind_of(payload):
        return kind if kind == "normalized" or keys & _OF_A_DELIVERY or _has_uuid(payload, "order_id") else None
    has_uuid = _has_uuid(payload, "id")
    is_like_a_sale = keys & {"payment_method", "reference", "customer", "payment"} or {"product", "status"} <= keys
    if "net_amount" in keys or (has_uuid and is_like_a_sale):
        return "sale"
    if keys & {"payment_type", "affiliate_enabled", *products.CHILDREN}:
        return "product"
    is_like_a_product = "name" in keys and keys & {"status", "type", "created_at", "currency"}
    return "product" if has_uuid and is_like_a_product and not keys & {"prices", "enabled", "max_tickets"} else None


def _is_of_another_platform(payload: dict[str, Any]) -> bool:
    """Kiwify never names an object's type, in a field or at the start of its id, as in `inv_123`."""
    return "object" in payload or _PREFIXED_ID.fullmatch(str(payload.get("id"))) is not None


def _has_uuid(payload: dict[str, Any], key: str) -> bool:
    return isinstance(value := payload.get(key), str) and is_uuid(value.strip())


def _without_secrets(document: Document) -> Document:
    if document.kind not in _KINDS_WITH_SECRETS:
        return document
    return Document(document.kind, without_keys(document.payload, _SECRETS))


def _scope_advice(scopes: frozenset[str]) -> Iterator[str]:
    if scopes and "sales" not in scopes:
        yield "It lacks the `sales` scope, so only products will be synced until you add that."
    if "financial" in scopes:
        yield "It has the `financial` scope, so whoever reads it can withdraw money."


KIWIFY = Platform(
    name="kiwify",
    base_url="https://public-api.kiwify.com/v1",
    requests_per_minute=100,
    required=("client_id", "client_secret", "account_id"),
    optional=("sales_since", "webhook_token", "normalized_token"),
    setup=Setup(
        "Make a key in Kiwify's dashboard, at Apps > API > Criar API Key. Give it the scopes `products` and `sales`. "
        "Leave out `financial` unless you need balances: a key with it can withdraw money.",
        (
            Question("client_id", "Client id"),
            Question("client_secret", "Client secret", is_secret=True),
            Question("account_id", "Account id"),
        ),
        _scope_advice,
    ),
    identity="account_id",
    auth=api.TokenAuth,
    catalogue=Catalogue(
        list=api.list_products, fetch=api.fetch_product, ping=api.ping, is_id=is_uuid, locate=api.locate
    ),
    streams=(SALES, *(collection.stream for collection in lists.COLLECTIONS)),
    webhooks=WEBHOOKS,
    recognise=_recognise,
    mappers={
        "product": products.map_product,
        "sale": sales.map_sale,
        "webhook": webhooks.map_webhook,
        "normalized": normalized.map_event,
        **exports.MAPPERS,
        **{collection.kind: collection.map for collection in lists.COLLECTIONS},
    },
    scopes=api.scopes,
    without_secrets=_without_secrets,
    inspect=checks.inspect,
    exports=exports.EXPORTS,
    unmapped=lambda document: paths_without_a_column(document.payload, products.PATHS),
    personal_fields=PERSONAL_FIELDS,
    chargeback_limit=Decimal("0.015"),
    has_open_disputes=False,
    has_carts=True,
    resend_menu="Apps > Webhooks > Ver logs",
)
