"""These functions build the rows of the files that Kiwify's dashboard exports, as text by column header."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from urllib.parse import urlencode

from kiwisync.simulator.orders import BRASILIA
from kiwisync.simulator.upstream import Payload

Row = dict[str, str]
_ADDRESS = {
    "Endereço": "street",
    "Numero": "number",
    "Complemento": "complement",
    "Bairro": "neighborhood",
    "Cidade": "city",
    "Estado": "state",
    "CEP": "zipcode",
}
_TRACKING = ("src", "sck", "utm_source", "utm_medium", "utm_campaign", "utm_content", "utm_term", "s1", "s2", "s3")
_INVOICE = (
    "ID Nota fiscal",
    "Status Nota fiscal",
    "Nota fisca emitada por",
    "Software Nota fiscal",
    "Valor Nota fiscal",
)


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([rows[0].keys(), *(row.values() for row in rows)])
    return text.getvalue().removesuffix("\n")


def _local(at: str | datetime | None, pattern: str = "%d/%m/%Y %H:%M:%S") -> str:
    moment = datetime.fromisoformat(at) if isinstance(at, str) else at
    return moment.astimezone(BRASILIA).strftime(pattern) if moment else ""


def _units(cents: int | None) -> str:
    return "" if cents is None else f"{cents / 100:.2f}"


def sales(payloads: Iterable[Payload], now: datetime) -> list[Row]:
    return [sale(it, now) for it in sorted(payloads, key=lambda it: it["created_at"], reverse=True)]


def sale(it: Payload, now: datetime) -> Row:
    customer, payment, partners = it["customer"], it["payment"], it["revenue_partners"]
    affiliate = it["affiliate_commission"] or {}
    wait = timedelta(days=15 if it["card_type"] else 2)
    release = it["approved_date"] and datetime.fromisoformat(it["approved_date"]) + wait
    row = {
        "ID da venda": it["reference"],
        "Status": it["status"],
        "Produto": it["product"]["name"],
        "Cliente": customer["name"],
        "Email": customer["email"],
        "CPF / CNPJ": customer["cpf"],
        "Celular": customer["mobile"],
        "IP": "192.0.2.77",
        "instagram": customer["instagram"],
        **{header: customer["address"][key] for header, key in _ADDRESS.items()},
        "País": customer["country"].lower(),
        "Status do recebimento": release and ("paid" if release < now else "waiting"),
        "Data de liberação estimada": _local(release),
        "Data de Depósito": release and release < now and _local(release),
        "Parcelas": str(it["installments"] if it["card_type"] else 0),
        "Últimos dígitos do Cartão": it["card_last_digits"],
        "Tipo": it["sale_type"],
        "Moeda": it["currency"],
        "Valor líquido": _units(it["net_amount"]),
        "Moeda das taxas": payment["fee_currency"],
        "Taxas": _units(payment["fee"]),
        "Moeda do preço do produto": payment["product_base_currency"],
        "Preço base do produto": _units(payment["product_base_price"]),
        "Moeda da cobrança": payment["charge_currency"],
        "Total com acréscimo": _units(payment["charge_amount"]),
        "Imposto": _units(payment["sale_tax_amount"] or None),
        "Oferta": it["product"].get("offer_name"),
        "Pagamento": it["card_type"] or it["payment_method"],
        "Motivo da recusa": it["card_rejection_reason"],
        **{f"Tracking {name}": it["tracking"][name] for name in _TRACKING},
        "Data de Criação": _local(it["created_at"]),
        "Data de Atualização": _local(it["updated_at"]),
        **dict.fromkeys(_INVOICE),
        "Kiwify Network": "false",
        **dict.fromkeys(("Provedor de One Click", "Coupon Code", "Discount Percentage")),
        "Nome do afiliado": affiliate.get("name"),
        "Documento do afiliado": affiliate.get("document"),
        "Email do afiliado": affiliate.get("email"),
        "Comissão do afiliado": _units(affiliate.get("amount")),
        "Moeda da conta": it["currency"],
        "Valor da compra em moeda da conta": _units(payment["charge_amount"]),
        "Imposto de compra em moeda da conta": None,
        "Nomes dos coprodutores": "; ".join(item["legal_name"] for item in partners),
        "Documentos dos coprodutores": "; ".join(item["document_id"] for item in partners),
        "Emails dos coprodutores": "; ".join(f"parceiro{place}@example.org" for place, _ in enumerate(partners)),
        "Comissões dos coprodutores": "; ".join(_units(item["net_amount_split"]) for item in partners),
    }
    return {header: value or "" for header, value in row.items()}


def subscription(charges: Sequence[Payload], period_end: datetime, canceled_at: datetime | None = None) -> Row:
    """Return a subscription's row, given its paid sales, oldest first.

    Kiwify does not say whether the price is gross or net. The net is used here, because it is the harder case.
    """
    first, last, customer, minute = charges[0], charges[-1], charges[0]["customer"], "%Y-%m-%d %H:%M"
    return {
        "Status": "canceled" if canceled_at else "active",
        "Product Name": last["product"]["name"],
        "Payment Method": last["payment_method"],
        "Plan Name": last["product"]["plan_name"],
        "Customer Name": customer["name"],
        "Customer Email": customer["email"],
        "Customer Phone": customer["mobile"],
        "Customer CPF / CNPJ": customer["cpf"],
        "Customer IP": "192.0.2.77",
        "Sale Type": last["sale_type"],
        "Price": str(last["net_amount"]),
        "Last Payment At": _local(last["created_at"], minute),
        "Started At": _local(first["created_at"], minute),
        "Ended At": "",
        "Canceled At": _local(canceled_at, minute),
        "Cancel Reason": f"Pedido de {customer['name']}" if canceled_at else "",
        "Current Period Start": _local(last["created_at"], minute),
        "Current Period End": _local(period_end, minute),
    }


def cart(it: Payload) -> Row:
    query = urlencode({key: it[key] for key in ("name", "cpf", "phone", "email")})
    return {
        "Cart Id": it["id"],
        "Type": "producer",
        "Product name": it["product_name"],
        "Customer Name": it["name"],
        "Customer Email": it["email"],
        "Customer Document Number": it["cpf"],
        "Customer Phone": it["phone"],
        "Creation Date": _local(it["created_at"], "%d/%m/%Y, %H:%M"),
        "Checkout Link": f"https://pay.kiwify.com.br/{it['checkout_link']}?{query}",
    }
