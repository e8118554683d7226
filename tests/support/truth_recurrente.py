"""What the tables must hold of a simulated Recurrente account's sales and subscriptions, without the mappers.

Every refund's delivery is taken to have arrived, because nothing else tells of one.
"""

from datetime import UTC, datetime

from tests.support import truth

_SALES = {"succeeded": "paid", "pending": "waiting_payment", "failed": "refused", "canceled": "canceled"}
_SUBSCRIPTIONS = {"active": "active", "past_due": "late", "cancelled": "canceled"}


def differences(site, account="recurrente", forgotten=()):
    """Return a line for each row or value in which the tables differ from the account."""
    found = []
    for table, expected in _tables(site.upstreams[account]).items():
        expected = truth.without(forgotten, table, expected)
        rows = site.dicts(f"SELECT * FROM {table} WHERE account = '{account}' AND deleted_at IS NULL")
        stored = {row["id"]: row for row in rows}
        found += [f"{table} {key} is missing" for key in expected.keys() - stored.keys()]
        found += [f"{table} {key} should not be there" for key in stored.keys() - expected.keys()]
        for key in expected.keys() & stored.keys():
            for column, value in expected[key].items():
                actual = _time(stored[key][column]) if isinstance(value, datetime) else stored[key][column]
                if actual != value:
                    found.append(f"{table} {key}: {column} is {actual!r}, not {value!r}")
    return sorted(found)


def _time(value):
    moment = datetime.fromisoformat(value) if isinstance(value, str) else value
    return moment and (moment if moment.tzinfo else moment.replace(tzinfo=UTC))


def _tables(upstream):
    return {
        "sales": {key: _sale(sale, upstream.refunds.get(key, [])) for key, sale in upstream.sales.items()},
        "buyers": {key: {"email": sale["customer"]["email"]} for key, sale in upstream.sales.items()},
        "sale_refunds": {
            refund["id"]: {
                "sale_id": key,
                "amount_cents": refund["customer_refunded_amount_in_cents"],
                "own_amount_cents": refund["account_refunded_amount_in_cents"],
                "created_at": _time(refund["created_at"]),
            }
            for key, refunds in upstream.refunds.items()
            for refund in refunds
        },
        "listed_subscriptions": {
            key: {
                "status": _SUBSCRIPTIONS.get(it["status"], it["status"]),
                "product_id": it["product"]["id"],
                "email": it["subscriber"]["email"],
                "started_at": _time(it["created_at"]),
                "current_period_end": _time(it["current_period_end"]),
            }
            for key, it in upstream.subscriptions.items()
        },
    }


def _sale(sale, refunds):
    amount, details = sale["amount_in_cents"], sale["details"]
    is_refunded = sum(refund["customer_refunded_amount_in_cents"] for refund in refunds) >= amount
    taken = sum(details.get(name, 0) for name in ("fee", "vat_withheld", "tax_invoicing_fee"))
    return {
        "status": "refunded" if is_refunded else _SALES[sale["status"]],
        "created_at": _time(sale["created_at"]),
        "alias_id": sale["legacy_id"],
        "product_id": sale["product"]["id"],
        "subscription_id": sale.get("subscription", {}).get("id"),
        "payment_method": "credit_card" if sale["type"] == "payment" else sale["type"],
        "charge_amount_cents": amount,
        "currency": sale["currency"],
        "fee_cents": details.get("fee"),
        "net_amount_cents": amount - taken if "fee" in details else None,
    }
