"""Map the rows of Kiwify's export of sales, in its current layout, its older Portuguese one and that of 2023.

A row gives a sale's short `reference` but not its id, so the record gets a provisional id.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

from msgspec.structs import replace

from kiwisync.mapping import personal
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    Unreadable,
    currency,
    decimal,
    flag,
    objects,
    text,
    upper,
    whole,
)
from kiwisync.mapping.sheets import MADE_AFTER, Column, Export
from kiwisync.model.records import EXPORTED, PARTIAL, ChildList, Document, Record, Row, SourceKind, Version
from kiwisync.platforms.kiwify import deliveries, sales
from kiwisync.platforms.kiwify.deliveries import carried
from kiwisync.platforms.kiwify.exports.shared import (
    EMAIL,
    WORD,
    cents,
    finish_customer,
    local,
    possibly_damaged,
    prose,
    with_leading_zeros,
)

_REFERENCE = r"[A-Za-z0-9]{7,40}"
_TRACKING = (*sales.TRACKING, "s1", "s2", "s3")
_NET_HEADERS_OF_2023 = ("Your Commision Amount", "Your Commission Amount")
_COLUMNS = {
    "reference": Column(("ID da venda", "Order Id"), looks_like=_REFERENCE),
    "status": Column(("Status",), looks_like=WORD),
    "product_name": Column(("Produto", "Product")),
    "customer.name": Column(("Cliente", "Customer Name")),
    "customer.email": Column(("Email", "Cliente Email", "Customer Email"), looks_like=EMAIL),
    "customer.document": Column(("CPF / CNPJ", "CPF", "Customer CPF")),
    "customer.phone": Column(("Celular", "Customer Phone")),
    "customer.ip": Column(("IP", "Customer Ip Address")),
    "customer.instagram": Column(("instagram",)),
    "customer.street": Column(("Endereço",)),
    "customer.number": Column(("Numero",)),
    "customer.complement": Column(("Complemento",)),
    "customer.neighborhood": Column(("Bairro",)),
    "customer.city": Column(("Cidade",)),
    "customer.state": Column(("Estado",)),
    "customer.zipcode": Column(("CEP",)),
    "customer.country": Column(("País",)),
    "card_last_digits": Column(("Últimos dígitos do Cartão",)),
    "funds_status": Column(("Status do recebimento", "Deposit Status")),
    "estimated_deposit_date": Column(("Data de liberação estimada", "Estimated Deposit Date"), "time"),
    "deposit_date": Column(("Data de Depósito", "Deposit Date"), "time"),
    "installments": Column(("Parcelas", "Installments"), "number"),
    "sale_type": Column(("Tipo", "Type")),
    "currency": Column(("Moeda",)),
    "net_amount": Column(("Valor líquido", *_NET_HEADERS_OF_2023), "money", has_cents=True),
    "fee_currency": Column(("Moeda das taxas",)),
    "fee_amount": Column(("Taxas", "Kiwify Fee"), "money", has_cents=True),
    "price_currency": Column(("Moeda do preço do produto",)),
    "price_amount": Column(("Preço base do produto", "Product Base Price"), "money"),
    "charge_currency": Column(("Moeda da cobrança",)),
    "charge_amount": Column(("Total com acréscimo",), "money"),
    "tax_amount": Column(("Imposto",), "money"),
    "offer_name": Column(("Oferta", "Offer")),
    "payment_method": Column(("Pagamento",)),
    "card_rejection_reason": Column(("Motivo da recusa", "Refuse Reason")),
    **{name: Column((f"Tracking {name}",)) for name in _TRACKING},
    "created_at": Column(("Data de Criação", "Creation Date"), "time"),
    "updated_at": Column(("Data de Atualização", "Updated At"), "time"),
    "invoice_id": Column(("ID Nota fiscal", "Invoice ID")),
    "invoice_status": Column(("Status Nota fiscal", "Invoice Status")),
    "invoice_issuer": Column(("Nota fisca emitada por", "Nota fiscal emitida por", "Issued by")),
    "invoice_software": Column(("Software Nota fiscal", "Invoice Software")),
    "invoice_amount": Column(("Valor Nota fiscal",), "money"),
    "kiwify_network": Column(("Kiwify Network",), "flag"),
    "one_click_provider": Column(("Provedor de One Click",)),
    "coupon_code": Column(("Coupon Code",)),
    "discount_percentage": Column(("Discount Percentage",), "number"),
    "affiliate_commission.name": Column(("Nome do afiliado",)),
    "affiliate_commission.document": Column(("Documento do afiliado",)),
    "affiliate_commission.email": Column(("Email do afiliado",)),
    "affiliate_commission.amount": Column(("Comissão do afiliado",), "money"),
    # These three stay in the payload only: the first amount is the charge on some rows and the net on others.
    "account_currency": Column(("Moeda da conta",)),
    "in_account_currency.purchase": Column(("Valor da compra em moeda da conta",), "money"),
    "in_account_currency.tax": Column(("Imposto de compra em moeda da conta",), "money"),
    "revenue_partners.name": Column(("Nomes dos coprodutores",)),
    "revenue_partners.document": Column(("Documentos dos coprodutores",)),
    "revenue_partners.email": Column(("Emails dos coprodutores",)),
    "revenue_partners.amount": Column(("Comissões dos coprodutores",), "amounts"),
}
_NET_CURRENCY_KEYS = ("currency", "account_currency", "fee_currency")
_AMOUNTS = {
    "net_amount_cents": "currency",
    "fee_cents": "fee_currency",
    "product_base_price_cents": "product_base_currency",
    "charge_amount_cents": "charge_currency",
}
_INVOICE = ("invoice_id", "invoice_status", "invoice_issuer", "invoice_software")

_SALE = Shape(
    **{name: text(name) for name in ("reference", "status", "sale_type", *_TRACKING)},
    product_name=prose("product_name"),
    offer_name=prose("offer_name"),
    **{name: text(name) for name in ("payment_method", "card_rejection_reason", "funds_status", *_INVOICE)},
    created_at=local("created_at", vital=True),
    updated_at=local("updated_at", vital=True),
    estimated_deposit_date=local("estimated_deposit_date"),
    deposit_date=local("deposit_date"),
    installments=whole("installments"),
    net_amount_cents=cents("net_amount"),
    currency=currency("currency"),
    fee_cents=cents("fee_amount"),
    fee_currency=currency("fee_currency"),
    product_base_price_cents=cents("price_amount"),
    product_base_currency=currency("price_currency"),
    charge_amount_cents=cents("charge_amount"),
    charge_currency=currency("charge_currency"),
    sale_tax_amount_cents=cents("tax_amount"),
    invoice_amount_cents=cents("invoice_amount"),
    kiwify_network=flag("kiwify_network"),
    one_click_provider=text("one_click_provider"),
    coupon_code=text("coupon_code"),
    discount_percentage=decimal("discount_percentage"),
)
_BUYER = Shape(
    name=prose("customer.name"),
    **{name: text(f"customer.{name}") for name in ("email", "cpf", "cnpj", "ip", "instagram", "zipcode")},
    **{name: text(f"customer.{name}") for name in sales.ADDRESS},
    mobile=text("customer.phone"),
    country=upper("customer.country"),
    card_last_digits=text("card_last_digits"),
)
_SHARE = Shape(name=text("name"), document_id=text("document"), email=text("email"), amount_cents=cents("amount"))
_RELEASE_OF_FUNDS = frozenset({"funds_status", "deposit_date", "estimated_deposit_date"})


def _finish(payload: dict[str, Any], headers: Mapping[str, str]) -> None:
    finish_customer(payload)
    for key, length in (("reference", 7), ("card_last_digits", 4)):
        if payload.get(key, "").isdigit():
            payload[key] = payload[key].zfill(length)
    if "status" in payload:
        payload["status"] = payload["status"].lower()
    if "currency" not in headers and (stated := next(filter(None, map(payload.get, _NET_CURRENCY_KEYS)), None)):
        payload["currency"] = stated

    affiliate, partners = (payload.pop(key, {}) for key in ("affiliate_commission", "revenue_partners"))
    lists = {key: it if isinstance(it, list) else it.split(";") for key, it in partners.items()}
    shares = {
        "affiliate_commission": [affiliate] if affiliate else [],
        "revenue_partners": [dict(zip(lists, each, strict=True)) for each in zip_longest(*lists.values())],
    }
    # A file that lacks the column of amounts says nothing about such shares, so the stored ones must stay.
    payload |= {key: list(map(_tidy_share, own)) for key, own in shares.items() if f"{key}.amount" in headers}


def _tidy_share(share: dict[str, Any]) -> dict[str, Any]:
    share = carried({key: it.strip() if isinstance(it, str) else it for key, it in share.items()})
    return share | ({"document": with_leading_zeros(share["document"])} if "document" in share else {})


def _caveats(headers: Mapping[str, str]) -> Iterator[str]:
    if "net_amount" not in headers:
        yield "has no column `Valor líquido`, so a sale that is known only from this file has no net amount"
    elif headers["net_amount"] not in _NET_HEADERS_OF_2023 and not headers.keys() & _NET_CURRENCY_KEYS:
        yield "has no column `Moeda`, so its amounts are taken as BRL"
    if "customer.email" not in headers:
        yield "has no column `Email`, so `forget` finds a buyer only where another column has their address"
    if "updated_at" not in headers:
        yield "has no column `Data de Atualização`, so a refund that is known only from this file is dated today"


def _provisional_id(payload: dict[str, Any]) -> str | None:
    reference = payload.get("reference")
    if not isinstance(reference, str) or not re.fullmatch(_REFERENCE, reference):
        return None
    # A spreadsheet reads a reference such as 12345e6 as a number, and saves it as a long row of digits.
    return None if reference.isdigit() and len(reference) > 7 else EXPORTED + reference


def map_sale(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    sale = carried(_SALE.read(payload, notes))
    if (sale_id := _provisional_id(payload)) is None:
        raise Unreadable("the sale's id is missing, or a spreadsheet has changed it")
    if "created_at" not in sale or not re.fullmatch(WORD, sale.get("status", "")):
        raise Unreadable("its status or its creation time is missing")
    sale["sale_date"] = sale["created_at"].astimezone(context.zone).date()
    stated = {column: sale.get(column) for column in ("currency", "charge_currency")}
    assumed = _settle_currencies(sale)
    if sale.get("payment_method") not in (None, "pix", "boleto", "credit_card"):
        sale |= {"card_type": sale["payment_method"], "payment_method": "credit_card"}
    if sale.get("installments") == 0:
        del sale["installments"]

    buyer = carried(_BUYER.read(payload, notes))
    if key := personal.key_of(payload, buyer.get("email")):
        sale["customer_key"] = key
    children = [ChildList("buyers", [buyer | {"id": sale_id}], PARTIAL)] if buyer else []
    roles = {"affiliate": objects(payload, "affiliate_commission"), "partner": objects(payload, "revenue_partners")}
    for role, shares in roles.items():
        if shares is not None:
            splits = sales.splits(role, [_SHARE.read(share, notes) for share in shares], stated)
            children.append(replace(splits, rows=list(map(carried, splits.rows))))
    sale |= {"confirmed": False, "exported": "partial" if None in roles.values() else "whole"}

    # Funds are released and invoices issued without a new update time, so these tell which of two files is newer.
    is_released = sale.get("funds_status") == "paid"
    file_order = (is_released, "invoice_id" in sale, str(payload.get(MADE_AFTER, "")))
    at, document = sale.get("updated_at") or sale["created_at"], Document(EXPORT.kind, payload)
    version = Version(SourceKind.EXPORT, at, has_update_time="updated_at" in sale, file_order=file_order)
    child_columns = [[*map(sorted, it.rows)] for it in children]
    source = deliveries.source_name(
        document, [possibly_damaged(sale, buyer), sorted(assumed), sorted(sale), child_columns]
    )
    # Until the funds are released, what the file says about their release is only a forecast.
    uncertain = assumed if is_released else assumed | _RELEASE_OF_FUNDS
    return [Record("sales", sale_id, sale, children, document.packed(), source, version, tuple(notes), uncertain)]


def _settle_currencies(sale: Row) -> frozenset[str]:
    """Give each amount of the sale a currency, and return the currency columns that had to be assumed.

    A sale is taken to be settled in reais unless the file says otherwise, and then so are all its amounts. In a sale
    that is settled in another currency, an amount whose currency is not named is dropped.
    """
    stated = set(sale)
    sale.setdefault("currency", "BRL")
    for amount, named in _AMOUNTS.items():
        if amount in sale and named not in sale:
            if sale.get("currency") == "BRL":
                sale[named] = "BRL"
            else:
                del sale[amount]
        if not re.fullmatch("[A-Z]{3}", sale.get(named, "BRL")):
            raise Unreadable(f"{named} is not a currency")
    return frozenset(sale.keys() - stated)


EXPORT = Export(
    "export-sale",
    "sale",
    _COLUMNS,
    required=("reference", "status", "created_at"),
    past=("created_at", "updated_at", "deposit_date"),
    finish=_finish,
    id_of=_provisional_id,
    caveats=_caveats,
)
