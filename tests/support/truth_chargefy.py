"""What the tables must hold for a simulated Chargefy account, worked out without the mappers."""

from datetime import datetime

from tests.support import truth

_UNPAID = {"pending": "waiting_payment", "requires_payment_method": "refused", "canceled": "canceled"}


def _time(text):
    return text and datetime.fromisoformat(text)


def _status(upstream, sale, charge):
    if sale["id"] not in upstream.paid_at:
        return _UNPAID[sale["status"]]
    dispute = next((it["status"] for it in upstream.disputes.values() if it["charge"] == charge["id"]), "won")
    if dispute != "won":
        return "chargedback" if dispute == "lost" else "disputed"
    return "refunded" if charge["amount_refunded"] == sale["amount"] else "paid"


def _expected(upstream):
    """Yield each row with its table."""
    for key, sale in upstream.sales.items():
        if not sale["livemode"]:
            continue
        charge, customer = upstream.charges[sale["latest_charge"]], upstream.customers[sale["customer"]]
        invoice = upstream.invoices.get(sale["invoice"], {})
        lines = invoice.get("line_items", [])
        row = {"id": key, "status": _status(upstream, sale, charge), "created_at": _time(sale["created_at"])}
        row |= {"charge_amount_cents": sale["amount"], "charge_currency": "BRL", "reference": sale["number"]}
        row |= {"net_amount_cents": None, "fee_cents": None, "approved_date": _time(upstream.paid_at.get(key))}
        row |= {"product_id": lines[0]["product"] if lines else None, "subscription_id": invoice.get("subscription")}
        yield "sales", row | {"payment_method": sale["payment_method_types"][0]}
        yield "buyers", {"id": key, "email": customer["email"], "name": customer["name"], "cpf": customer["document"]}
        for line in lines:
            row = {"id": line["id"], "product_id": line["product"], "price_id": line["price"]}
            yield "sale_items", row | {"amount_cents": line["amount_total"], "quantity": line["quantity"]}
        for refund in charge["refunds"]["data"]:
            row = {"id": refund["id"], "amount_cents": refund["amount"], "status": refund["status"]}
            yield "sale_refunds", row | {"created_at": _time(refund["created_at"])}
    for key, it in upstream.subscriptions.items():
        if it["livemode"]:
            row = {"id": key, "raw_status": it["status"], "email": upstream.customers[it["customer"]]["email"]}
            row |= {"amount_cents": sum(item["amount_total"] for item in it["items"]["data"])}
            row |= {"started_at": _time(it["start_date"]), "canceled_at": _time(it["ended_at"])}
            yield "listed_subscriptions", row | {"billing_interval": "month"}


def differences(site, account="chargefy", forgotten=()):
    """Compare the live sales and subscriptions with the simulator's. The result is empty when they agree."""
    expected = {table: {} for table in ("sales", "buyers", "sale_items", "sale_refunds", "listed_subscriptions")}
    for table, row in _expected(site.upstreams[account]):
        expected[table][row["id"]] = row
    found = []
    for table, rows in expected.items():
        rows = truth.without(forgotten, table, rows)
        query = f"SELECT * FROM {table} WHERE account = '{account}' AND deleted_at IS NULL"
        stored = {row["id"]: row for row in site.dicts(query)}
        found += [f"{table} {key} is {'missing' if key in rows else 'extra'}" for key in rows.keys() ^ stored.keys()]
        found += [
            f"{table} {key} {column} is {stored[key][column]!r}, not {value!r}"
            for key in rows.keys() & stored.keys()
            for column, value in rows[key].items()
            if truth.plain(stored[key][column], column) != truth.plain(value)
        ]
    return found
