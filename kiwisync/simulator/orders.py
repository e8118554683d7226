"""These functions invent sales, and the webhooks that announce them."""

import hashlib
import hmac
import random
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from kiwisync.simulator.invent import CITIES, code, iso, uuid
from kiwisync.simulator.upstream import Payload

BRASILIA = ZoneInfo("America/Sao_Paulo")
_STATUSES = ["paid"] * 78 + ["refused"] * 9 + ["waiting_payment"] * 8 + ["refunded"] * 4 + ["chargedback"]
_CAMPAIGNS = (
    *[("instagram", "paid_social", "remarketing")] * 3,
    *[("facebook", "paid_social", "publico-frio")] * 2,
    ("google", "cpc", "marca"),
    ("youtube", "video", "aula-aberta"),
    ("newsletter", "email", "oferta-do-mes"),
    *[(None, None, None)] * 2,
)
_EVENTS = {
    "paid": "order_approved",
    "refused": "order_rejected",
    "refunded": "order_refunded",
    "chargedback": "chargeback",
}
_NORMALISED = {"refused": "failed", "chargedback": "disputed"}


def sale(
    rng: random.Random,
    product: Payload,
    created: datetime,
    now: datetime,
    *,
    status: str | None = None,
    plan: Payload | None = None,
    buyer: int | None = None,
) -> Payload:
    status, method = (
        status or rng.choice(_STATUSES),
        rng.choice(("credit_card", "credit_card", "pix", "boleto")),
    )
    method = "credit_card" if status in ("refused", "chargedback") else method
    card, price = method == "credit_card", plan["price"] if plan else product["price"] or 4990
    installments = rng.choice((1, 1, 3, 12)) if card and not plan else 1
    charge, fee = price + price * (installments - 1) // 55, price * 899 // 10_000 + 249
    commission = (price - fee) * 3 // 10 if product["affiliate_enabled"] and rng.random() < 0.2 else 0
    shares = [
        (item, int((price - fee - commission) * item["percentage"]) // 100) for item in product["revenue_partners"]
    ]
    net = price - fee - commission - sum(share for _, share in shares)
    paid = (
        None if status in ("refused", "waiting_payment") else min(created + timedelta(seconds=rng.uniform(2, 900)), now)
    )
    returned = min(created + timedelta(days=rng.uniform(1, 49)), now) if status in ("refunded", "chargedback") else None
    source, medium, campaign = rng.choice(_CAMPAIGNS)
    return {
        "id": uuid(rng),
        "reference": code(rng),
        "type": "product",
        "created_at": iso(created),
        "updated_at": iso(returned or paid or created),
        "product": {"id": product["id"], "name": product["name"]}
        | ({"plan_id": plan["id"], "plan_name": plan["name"]} if plan else {}),
        "shipping": product["shipping_options"][0] if product["shipping_options"] else None,
        "status": status,
        "payment_method": method,
        "net_amount": net,
        "currency": "BRL",
        "customer": _customer(rng.randrange(200_000) if buyer is None else buyer),
        "approved_date": paid and iso(paid),
        "boleto_url": f"https://boleto.example/{code(rng)}" if method == "boleto" else None,
        "card_last_digits": f"{rng.randrange(10_000):04}" if card else None,
        "card_rejection_reason": "insufficient_funds" if status == "refused" else None,
        "card_type": rng.choice(("visa", "mastercard", "elo")) if card else None,
        "installments": installments,
        "is_one_click": False,
        "parent_order_id": None,
        "payment": {
            "charge_amount": charge,
            "charge_currency": "BRL",
            "net_amount": net,
            "product_base_price": price,
            "product_base_currency": "BRL",
            "settlement_amount": price,
            "settlement_currency": "BRL",
            "fee": fee,
            "fee_currency": "BRL",
            "sale_tax_rate": 0,
            "sale_tax_amount": 0,
        },
        "refunded_at": iso(returned) if returned and status == "refunded" else None,
        "sale_type": "producer",
        "tracking": dict.fromkeys(("sck", "src", "utm_content", "utm_term", "s1", "s2", "s3"))
        | {"utm_source": source, "utm_medium": medium, "utm_campaign": campaign},
        "two_cards": False,
        "revenue_partners": [
            {key: item[key] for key in ("account_id", "legal_name", "document_id", "percentage")}
            | {"net_amount_split": share, "charge_amount_split": int(charge * item["percentage"]) // 100}
            for item, share in shares
        ],
        "affiliate_commission": (
            {
                "name": "Afiliada Fictícia",
                "document": "00000000272",
                "email": "afiliada@example.org",
                "amount": commission,
            }
            if commission
            else None
        ),
    }


def _customer(number: int) -> Payload:
    city, state, *_ = CITIES[number % len(CITIES)]
    return {
        "id": f"{number:08x}-0000-4000-a000-c11e47e00000",
        "name": f"Cliente Fictício {number:06}",
        "email": f"cliente{number:06}@example.com",
        "cpf": f"000{number:06}00",
        "mobile": f"+5500900{number:06}",
        "instagram": f"ficticio_{number:06}",
        "country": "BR",
        "address": {
            "street": f"Rua de Exemplo {number:06}",
            "number": str(number % 900 + 1),
            "complement": None,
            "neighborhood": "Centro",
            "city": city,
            "state": state,
            "zipcode": "00000-000",
        },
    }


def subscription(subscription_id: str, plan: Payload, start: datetime, next_payment: datetime, status: str) -> Payload:
    return {
        "id": subscription_id,
        "start_date": iso(start),
        "next_payment": iso(next_payment),
        "status": status,
        "plan": {key: plan[key] for key in ("id", "name", "frequency", "qty_charges")},
    }


def webhook(sale: Payload, store_id: str, event: str | None = None, subscription: Payload | None = None) -> Payload:
    """Return the body of Kiwify's own webhook about the sale as it stands now."""

    def local(key: str) -> str | None:
        return sale[key] and f"{datetime.fromisoformat(sale[key]).astimezone(BRASILIA):%Y-%m-%d %H:%M}"

    customer, payment, affiliate = sale["customer"], sale["payment"], sale["affiliate_commission"]
    stores = [("producer", "Loja Fictícia", sale["net_amount"])]
    stores += [("coproducer", item["legal_name"], item["net_amount_split"]) for item in sale["revenue_partners"]]
    stores += [("affiliate", affiliate["name"], affiliate["amount"])] if affiliate else []
    unpaid = "billet_created" if sale["payment_method"] == "boleto" else "pix_created"
    return {
        "order_id": sale["id"],
        "order_ref": sale["reference"],
        "order_status": sale["status"],
        "webhook_event_type": event or _EVENTS.get(sale["status"], unpaid),
        "product_type": "membership",
        "store_id": store_id,
        **{key: sale[key] for key in ("payment_method", "installments", "sale_type", "card_rejection_reason")},
        **{key: local(key) for key in ("created_at", "updated_at", "approved_date", "refunded_at")},
        "card_type": sale["card_type"] or "",
        "card_last4digits": sale["card_last_digits"] or "",
        "boleto_URL": sale["boleto_url"],
        "Product": {"product_id": sale["product"]["id"], "product_name": sale["product"]["name"]}
        | {f"product_{key}": sale["product"][key] for key in ("offer_id", "offer_name") if key in sale["product"]},
        "Customer": {
            "full_name": customer["name"],
            "CPF": customer["cpf"],
            "ip": "192.0.2.77",
            **{key: customer[key] for key in ("email", "mobile", "instagram")},
            **customer["address"],
        },
        "Commissions": {
            "charge_amount": payment["charge_amount"],
            "product_base_price": payment["product_base_price"],
            "product_base_price_currency": payment["product_base_currency"],
            "kiwify_fee": payment["fee"],
            "kiwify_fee_currency": payment["fee_currency"],
            "currency": sale["currency"],
            "my_commission": sale["net_amount"],
            "commissioned_stores": [
                {"type": kind, "custom_name": name, "value": str(value)} for kind, name, value in stores
            ],
        },
        "TrackingParameters": dict(sale["tracking"]),
        **({"Subscription": subscription, "subscription_id": subscription["id"]} if subscription else {}),
    }


def normalized(sale: Payload, subscription: Payload | None = None) -> Payload:
    """Return the sale as a normalised event, the format in which a third-party service relays Kiwify's webhooks."""

    def unix(text: str | None) -> int | None:
        return int(datetime.fromisoformat(text).timestamp()) if text else None

    customer, price = sale["customer"], sale["payment"]["product_base_price"]
    event: Payload = {
        "customer": {
            "name": customer["name"],
            "email": customer["email"],
            "document": customer["cpf"],
            "phone_numbers": [{"formatted_phone": customer["mobile"], "raw_number": customer["mobile"][1:]}],
            "address": None,
        },
        "transaction" if subscription else "order": {
            "id": sale["id"],
            "status": _NORMALISED.get(sale["status"], sale["status"]),
            "raw_status": sale["status"],
            "paid_at": unix(sale["approved_date"]),
            **{key: unix(sale[key]) for key in ("created_at", "updated_at", "refunded_at")},
        },
        "products": [
            {key: sale["product"][key] for key in ("id", "name")}
            | {
                "type": "product",
                "offer_type": "main",
                "quantity": 1,
                "unit_value": price,
                "total_value": price,
            }
        ],
        "payment": {
            "currency": sale["payment"]["charge_currency"],
            "total": sale["payment"]["charge_amount"],
            "total_products_value": price,
            "payment_method": {"type": sale["payment_method"], "brand": None},
        },
        "checkout": {"id": None, "url": None},
        "lead_tracking": {**sale["tracking"], "ip": "192.0.2.77"},
    }
    if subscription:
        event["subscription"] = {key: subscription[key] for key in ("id", "status")}
        event["subscription"] |= {
            "name": subscription["plan"]["name"],
            "created_at": unix(subscription["start_date"]),
        }
    return event


def abandoned_cart(rng: random.Random, product: Payload, store_id: str, at: datetime, buyer: int) -> Payload:
    customer = _customer(buyer)
    return {
        "id": code(rng, 18).lower(),
        "status": "abandoned",
        "store_id": store_id,
        "created_at": iso(at),
        "checkout_link": product["links"][0]["id"],
        "product_id": product["id"],
        "product_name": product["name"],
        "phone": customer["mobile"],
        "country": "br",
        **{key: customer[key] for key in ("name", "email", "cpf")},
    }


def signature(token: str, body: bytes) -> str:
    return hmac.new(token.encode(), body, hashlib.sha1).hexdigest()
