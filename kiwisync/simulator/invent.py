"""These functions invent names, ids, times and products."""

import random
import string
from datetime import UTC, datetime, timedelta

from kiwisync.simulator.upstream import Payload

SUBJECTS = (
    *(
        "Confeitaria Lucrativa",
        "Violão do Zero",
        "Inglês para Viagem",
        "Excel na Prática",
        "Fotografia com Celular",
    ),
    *(
        "Pão de Fermentação Natural",
        "Finanças do Casal",
        "Crochê Moderno",
        "Redação Nota Mil",
        "Pilates em Casa",
    ),
    *(
        "Churrasco de Respeito",
        "Marcenaria de Apartamento",
        "Oratória sem Medo",
        "Cerâmica Fria",
        "Café Especial",
    ),
)
CITIES = (
    ("São Paulo", "SP", -23.5505, -46.6333),
    ("Recife", "PE", -8.0476, -34.877),
    ("Florianópolis", "SC", -27.5954, -48.548),
    ("Belo Horizonte", "MG", -19.9167, -43.9345),
    ("Goiânia", "GO", -16.6869, -49.2648),
)
PRICES = (2700, 4700, 6700, 9700, 14700, 19700, 29700, 49700)


def uuid(rng: random.Random) -> str:
    digits = f"{rng.getrandbits(128):032x}"
    return f"{digits[:8]}-{digits[8:12]}-4{digits[13:16]}-a{digits[17:20]}-{digits[20:]}"


def code(rng: random.Random, length: int = 7) -> str:
    return "".join(rng.choices(string.ascii_letters + string.digits, k=length))


def iso(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def title(kind: str, number: int) -> str:
    edition, subject = divmod(number, len(SUBJECTS))
    return f"{kind} {SUBJECTS[subject]}" + (f" {edition + 1}" if edition else "")


def kiwify_product(rng: random.Random, number: int, store_id: str, now: datetime, offered: Payload | None) -> Payload:
    """Invent a product.

    Depending on `number` it is a club, an event, a kit or a course. `offered` is its order bump.
    """
    kind = ("Curso", "Clube", "Imersão", "Kit", "Curso")[number % 5]
    created, price = now - timedelta(days=rng.uniform(400, 1200)), rng.choice(PRICES)
    product: Payload = {
        "id": uuid(rng),
        "store_id": store_id,
        "name": title(kind, number),
        "type": {"Imersão": "event", "Kit": "physical"}.get(kind, "membership"),
        "created_at": iso(created),
        "currency": "BRL",
        "price": None if kind == "Clube" else price,
        "affiliate_enabled": rng.random() < 0.5,
        "status": "active",
        "payment_type": "recurring" if kind == "Clube" else "charge",
        "links": [
            {"id": code(rng), "custom_name": name, "status": "active", "is_sales_page": name is None}
            for name in ("checkout-principal", None)
        ],
        "bumps": [bump(rng, offered)] if offered and kind == "Curso" else [],
        "offers": [],
        "shipping_options": [],
        "event_settings": None,
        "event_batches": [],
        "subscriptions": [],
        "revenue_partners": [_partner(rng, created)] if number % 4 == 0 else [],
    }
    if kind == "Curso":
        offers = {"Turma de lançamento": price - 1000, "Com mentoria": price + 20000}
        product["offers"] = [
            {"id": uuid(rng), "name": name, "price": cost, "active": True} for name, cost in offers.items()
        ]
    elif kind == "Kit":
        options = {"PAC": 1890, "SEDEX": 3490}
        product["shipping_options"] = [{"id": uuid(rng), "name": name, "price": cost} for name, cost in options.items()]
    elif kind == "Clube":
        monthly = rng.choice((2990, 3990, 4990))
        plans = (
            ("Mensal", "monthly", monthly),
            ("Trimestral", "quarterly", monthly * 3 - 1000),
            ("Anual", "annually", monthly * 10),
        )
        product["subscriptions"] = [_plan(rng, *plan) for plan in plans]
    else:
        product["event_settings"] = _event(rng, now)
        product["event_batches"] = [_batch(rng, place, price, created) for place in (1, 2)]
    return product


def bump(rng: random.Random, offered: Payload) -> Payload:
    return {
        "id": uuid(rng),
        "color": "#fff4d6",
        "link": {**offered["links"][0], "product_id": offered["id"]},
        "properties": {
            "action_call": "Sim, quero levar junto",
            "oto_headline": "Só nesta página",
            "oto_description": f"Leve também {offered['name']}.",
            "color": "#fff4d6",
            "show_product_image": True,
        },
    }


def _partner(rng: random.Random, since: datetime) -> Payload:
    return {
        "account_id": code(rng, 15),
        "legal_name": "Coprodutora Fictícia Ltda",
        "status": "active",
        "document_id": "00000000000100",
        "percentage": rng.choice((20, 30, 33.33)),
        "split_invoices": True,
        "start_date": iso(since),
        "end_date": None,
    }


def _plan(rng: random.Random, name: str, frequency: str, price: int) -> Payload:
    return {
        "id": uuid(rng),
        "name": name,
        "description": f"Acesso {name.lower()} ao clube",
        "price": price,
        "frequency": frequency,
        "installments": 1,
        "qty_charges": 0,
        "trial_days": 7 if frequency == "monthly" else 0,
        "setup_fee": 0,
        "setup_fee_enabled": False,
    }


def _event(rng: random.Random, now: datetime) -> Payload:
    city, state, latitude, longitude = rng.choice(CITIES)
    start = now.replace(hour=12, minute=0, second=0, microsecond=0) + timedelta(days=rng.randint(20, 90))
    return {
        "address": {
            "route": "Avenida de Exemplo, 100",
            "administrative_area_level_2": city,
            "administrative_area_level_1": state,
            "country": "Brasil",
            "postal_code": "00000-000",
            "latitude": latitude,
            "longitude": longitude,
        },
        "enable_handtags": True,
        "handtag_code_type": "qrcode",
        "handtag_auto_print": False,
        "description_enabled": True,
        "collect_phone": True,
        "collect_cpf": False,
        "start_date": iso(start),
        "end_date": iso(start + timedelta(hours=9)),
        "sale_start_at": iso(start - timedelta(days=120)),
        "sale_end_at": iso(start - timedelta(days=1)),
    }


def _batch(rng: random.Random, place: int, price: int, created: datetime) -> Payload:
    size = 80 * place
    sold = size - rng.randint(0, 12) if place == 1 else rng.randint(10, 90)
    return {
        "id": uuid(rng),
        "name": f"{place}º lote",
        "price": price + 5000 * place,
        "max_tickets": size,
        "available_tickets": size - sold,
        "issued_tickets": sold,
        "sold_tickets": sold,
        "created_at": iso(created),
        "updated_at": iso(created),
    }
