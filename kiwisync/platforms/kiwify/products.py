"""Map a Kiwify product, either from its full detail or from its shorter item in the product list."""

from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from kiwisync import jsontext
from kiwisync.mapping import billing
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    child_list,
    currency,
    decimal,
    flag,
    instant,
    money,
    objects,
    real,
    reference,
    require_id,
    text,
    whole,
)
from kiwisync.model.records import WHOLE_RECORD, ChildList, Document, Record, Row

_PRODUCT = Shape(
    store_id=text("store_id"),
    name=text("name"),
    type=text("type"),
    status=text("status"),
    payment_type=text("payment_type"),
    price_cents=money("price"),
    currency=currency("currency"),
    affiliate_enabled=flag("affiliate_enabled"),
    created_at=instant("created_at"),
)
CHILDREN = {
    "links": Shape(
        "links",
        custom_name=text("custom_name"),
        status=text("status"),
        is_sales_page=flag("is_sales_page"),
    ),
    # The link that a bump offers belongs to another product, so it is stored with the bump and not in `links`.
    "bumps": Shape(
        "bumps",
        color=text("color"),
        link_id=reference("link.id"),
        link_product_id=reference("link.product_id"),
        link_custom_name=text("link.custom_name"),
        link_status=text("link.status"),
        link_is_sales_page=flag("link.is_sales_page"),
        action_call=text("properties.action_call"),
        oto_headline=text("properties.oto_headline"),
        oto_description=text("properties.oto_description"),
        properties_color=text("properties.color"),
        show_product_image=flag("properties.show_product_image"),
    ),
    "offers": Shape("offers", name=text("name"), price_cents=money("price"), active=flag("active")),
    "shipping_options": Shape("shipping_options", name=text("name"), price_cents=money("price")),
    "event_batches": Shape(
        "event_batches",
        name=text("name"),
        price_cents=money("price"),
        max_tickets=whole("max_tickets"),
        available_tickets=whole("available_tickets"),
        issued_tickets=whole("issued_tickets"),
        sold_tickets=whole("sold_tickets"),
        created_at=instant("created_at"),
        updated_at=instant("updated_at"),
    ),
    "subscriptions": Shape(
        "subscriptions",
        name=text("name"),
        description=text("description"),
        price_cents=money("price"),
        frequency=text("frequency"),
        installments=whole("installments"),
        qty_charges=whole("qty_charges"),
        trial_days=whole("trial_days"),
        setup_fee_cents=money("setup_fee"),
        setup_fee_enabled=flag("setup_fee_enabled"),
    ),
    "revenue_partners": Shape(
        "revenue_partners",
        partner_account_id=reference("account_id"),
        legal_name=text("legal_name"),
        document_id=text("document_id"),
        status=text("status"),
        percentage=decimal("percentage"),
        split_invoices=flag("split_invoices"),
        start_date=instant("start_date"),
        end_date=instant("end_date"),
    ),
}
_EVENT = Shape(
    "event_settings",
    route=text("address.route"),
    administrative_area_level_2=text("address.administrative_area_level_2"),
    administrative_area_level_1=text("address.administrative_area_level_1"),
    country=text("address.country"),
    postal_code=text("address.postal_code"),
    latitude=real("address.latitude"),
    longitude=real("address.longitude"),
    enable_handtags=flag("enable_handtags"),
    handtag_code_type=text("handtag_code_type"),
    handtag_auto_print=flag("handtag_auto_print"),
    description_enabled=flag("description_enabled"),
    collect_phone=flag("collect_phone"),
    collect_cpf=flag("collect_cpf"),
    start_date=instant("start_date"),
    end_date=instant("end_date"),
    sale_start_at=instant("sale_start_at"),
    sale_end_at=instant("sale_end_at"),
)
PATHS = {"id", *(f"{table}.id" for table in CHILDREN)}.union(
    _PRODUCT.paths(), _EVENT.paths(), *(shape.paths() for shape in CHILDREN.values())
)


def _link_url(row: Row, product: Row) -> Row:
    host = "kiwify.com.br" if row.get("is_sales_page") else "pay.kiwify.com.br"
    return {"url": f"https://{host}/{quote(row['id'], safe='')}"}


def _priced(row: Row, product: Row) -> Row:
    return {"currency": product["currency"]}


def _plan(row: Row, product: Row) -> Row:
    return _priced(row, product) | (billing.interval("billing", row["frequency"]) if "frequency" in row else {})


_DERIVED: dict[str, Callable[[Row, Row], Row]] = {
    "links": _link_url,
    "offers": _priced,
    "shipping_options": _priced,
    "event_batches": _priced,
    "subscriptions": _plan,
}


def map_product(payload: dict[str, Any], context: Context) -> list[Record]:
    product_id = require_id(payload)
    notes: Notes = []
    product = _PRODUCT.read(payload, notes, {"platform": "kiwify"})
    children = []
    # Older replies name no currency and mean BRL. A fragment without a price leaves the stored currency alone.
    is_detail = any(table in payload for table in CHILDREN)
    if is_detail or "price" in payload or "currency" in payload:
        product["currency"] = product.get("currency") or "BRL"
    for table, shape in CHILDREN.items():
        if (items := objects(payload, table)) is None:
            continue
        rows = [shape.read(item, notes) for item in items]
        if table == "revenue_partners":
            rows = _with_partner_ids(rows)
        else:
            rows = [row | {"id": require_id(item, label=table)} for row, item in zip(rows, items, strict=True)]
        if derive := _DERIVED.get(table):
            rows = [row | derive(row, product) for row in rows]
        children.append(child_list(table, rows))
    if "event_settings" in payload:
        event = payload["event_settings"]
        rows = [_EVENT.read(event, notes, {"id": product_id})] if event else []
        children.append(ChildList("event_settings", rows))
    source = WHOLE_RECORD if is_detail else "list"
    return [
        Record(
            "products", product_id, product, children, Document("product", payload).packed(), source, notes=tuple(notes)
        )
    ]


def _with_partner_ids(rows: list[Row]) -> list[Row]:
    """Give each partnership the id that Kiwify does not. It includes the start, since a partner can have several."""
    named: dict[str, Row] = {}
    for _, row in sorted({jsontext.dumps(row): row for row in rows}.items()):
        start = f"{row['start_date']:%Y-%m-%dT%H:%M:%SZ}" if row.get("start_date") else ""
        key = stem = f"{row.get('partner_account_id') or ''}@{start}"
        while key in named:
            key = f"{stem}#{sum(other.startswith(stem) for other in named) + 1}"
        named[key] = row | {"id": key}
    return list(named.values())
