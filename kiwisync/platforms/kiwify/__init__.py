"""Kiwify: the catalogue, sales, webhooks, exports and the rest of an account."""

from datetime import UTC, datetime, timedelta
from typing import Any

from kiwisync.mapping.values import is_uuid
from kiwisync.platforms.base import Catalogue, Platform, Route, Sales, Webhooks
from kiwisync.platforms.kiwify import api, checks, deliveries, exports, lists, normalized, products, sales, webhooks
from kiwisync.platforms.kiwify.personal_fields import PERSONAL_FIELDS
from kiwisync.records import Document


def _recognise(payload: dict[str, Any]) -> str | None:
    for collection in lists.COLLECTIONS:
        if collection.recognise(payload):
            return collection.kind
    if payload.keys() & {"triggers", "legal_entities", "pix_key"} and not deliveries.kind_of(payload):
        return None  # the settings of a webhook or of the account, which have a name as products do
    payload = deliveries.unwrap(payload)
    keys = payload.keys()
    if kind := deliveries.kind_of(payload):
        return kind
    if keys & {"net_amount", "payment_method", "reference", "customer", "payment"} or {"product", "status"} <= keys:
        return "sale"
    if keys & {"payment_type", "affiliate_enabled", *products.CHILDREN}:
        return "product"
    named = "name" in keys and keys & {"status", "type", "created_at", "currency"}
    return "product" if named and not keys & {"object", "prices", "enabled", "max_tickets"} else None


def _unmapped(document: Document) -> set[str]:
    known = {"product": products.PATHS, "sale": sales.PATHS}[document.kind]

    def walk(value: Any, at: str) -> set[str]:
        if isinstance(value, list):
            return {found for item in value for found in walk(item, at)}
        if at in known:
            return set()
        if at and not any(path.startswith(f"{at}.") for path in known):
            return {at}
        children = value.items() if isinstance(value, dict) else ()
        return {found for key, item in children for found in walk(item, f"{at}.{key}".lstrip("."))}

    return walk(document.payload, "")


KIWIFY = Platform(
    name="kiwify",
    base_url="https://public-api.kiwify.com/v1",
    requests_per_minute=100,
    required=("client_id", "client_secret", "account_id"),
    optional=("sales_since", "webhook_token", "normalized_token"),
    identity="account_id",
    auth=api.TokenAuth,
    catalogue=Catalogue(
        list=api.list_products, fetch=api.fetch_product, ping=api.ping, is_id=is_uuid, locate=api.locate
    ),
    sales=Sales(
        page=api.sales_page,
        first_day=datetime(2020, 1, 1, tzinfo=UTC),
        max_span=timedelta(days=90),
        page_size=100,
        max_pages=100,
        totals=checks.totals,
    ),
    webhooks=Webhooks(
        routes=(
            Route("", "webhook_token", "webhook", deliveries.is_signed),
            Route("/normalized", "normalized_token", "normalized", deliveries.has_token),
        ),
        unwrap=deliveries.unwrap,
        envelope=lambda document: (webhooks if document.kind == "webhook" else normalized).envelope(document.payload),
        event=lambda document: (webhooks if document.kind == "webhook" else normalized).event(document.payload),
        with_subscription=webhooks.with_subscription,
    ),
    recognise=_recognise,
    mappers={
        "product": products.map_product,
        "sale": sales.map_sale,
        "webhook": webhooks.map_webhook,
        "normalized": normalized.map_event,
        **exports.MAPPERS,
        **{collection.kind: collection.map for collection in lists.COLLECTIONS},
    },
    collections={collection.name: collection for collection in lists.COLLECTIONS},
    scopes=api.scopes,
    # A ticket's entry code, a director's documents, and a webhook's token and address.
    secret_fields=frozenset({"external_id", "director_cpf", "pix_key", "token", "url"}),
    inspect=checks.inspect,
    exports=exports.EXPORTS,
    unmapped=_unmapped,
    personal_fields=PERSONAL_FIELDS,
)
