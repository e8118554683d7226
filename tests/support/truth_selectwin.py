"""What the tables must hold for a simulated Selectwin account, worked out without the mappers."""

_SALES = {"approved": "paid", "pending": "waiting_payment", "failed": "refused"}
_SALES |= {"dispute": "disputed", "chargeback": "chargedback"}


def _sale(sale):
    refunded = sum(refund["amount"] for refund in sale["refunds"] or [])
    status, group = _SALES.get(sale["status"], sale["status"]), sale["paymentGroup"]
    if 0 < refunded < sale["amount"] and status == "refunded":
        status = "paid"
    if status == "paid" and group and group["status"] != "paid":
        status = "processing"
    return status, sale["amount"], sale["fees"], sale["receivables"][0]["grossAmount"]


def differences(site, account, forgotten=()):
    upstream = site.upstreams[account]
    sales = upstream.sales.values()
    with_lines = [it for it in sales if not it["paymentGroup"] or it["paymentGroup"]["isPrimary"]]
    expected = {
        "status, charge_amount_cents, fee_cents, net_amount_cents FROM sales": {it["id"]: _sale(it) for it in sales},
        "email FROM buyers": {
            it["id"]: (it["customer"]["email"],)
            for it in sales
            if it["customer"] and it["customer"]["email"] not in forgotten
        },
        "sale_id, price_id, amount_cents FROM sale_items": {
            line["id"]: (it["id"], line["variantId"], line["unitPrice"] * line["quantity"])
            for it in with_lines
            for line in it["items"]
        },
        "sale_id, amount_cents FROM sale_refunds": {
            refund["id"]: (it["id"], refund["amount"]) for it in sales for refund in it["refunds"] or []
        },
        "status, amount_cents FROM listed_subscriptions": {
            key: (it["status"].replace("pastdue", "late"), it["items"][0]["unitPrice"])
            for key, it in upstream.subscriptions.items()
        },
    }
    found = []
    for source, wanted in expected.items():
        rows = site.rows(f"SELECT id, {source} WHERE account = '{account}' AND deleted_at IS NULL")
        stored = {row[0]: row[1:] for row in rows}
        found += [
            f"{source.split()[-1]} {key}: {stored.get(key)} is stored, not {wanted.get(key)}"
            for key in sorted(stored.keys() | wanted.keys())
            if stored.get(key) != wanted.get(key)
        ]
    return found
