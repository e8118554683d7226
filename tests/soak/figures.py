"""The views of money and MRR, held to the truth of all four accounts."""

from collections import Counter
from decimal import Decimal

from tests.support import truth
from tests.support.lives import MOVEMENTS
from tests.support.seller import RETURNS, day


def money_differences(world):
    moved, earned = [], []
    for sale in map(world.kiwify.sales.get, world.kiwify.sales.entries):
        key, net, gross = sale["id"], sale["net_amount"], sale["payment"]["charge_amount"]
        if sale["approved_date"]:
            moved.append((key, "sale", day(sale["approved_date"]), net, gross))
        if sale["status"] in RETURNS:
            moved.append((key, RETURNS[sale["status"]], day(sale["refunded_at"] or sale["updated_at"]), -net, -gross))
        if sale["status"] == "paid":
            earned.append((key, day(sale["created_at"]), net))
    for seller in world.sellers.values():
        for it in seller.payments():
            moved.append((it.id, "sale", day(it.at), it.net, it.gross))
            moved += [(it.id, "refund", day(at), net and -net, -gross) for at, gross, net in it.refunds]
            if it.charged_back_at:
                moved.append((it.id, "chargeback", day(it.charged_back_at), -it.net, -it.gross))
            if it.left:
                sale = seller.upstream.sales[it.id]
                earned.append((it.id, day(sale.get("created_at") or sale["createdAt"]), it.net))
    movements = "SELECT sale_id, movement, movement_date, amount, gross_amount FROM bi_money_movements"
    return [
        *_compare(world.site, movements, moved, amounts=2),
        *_compare(world.site, "SELECT id, sale_date, net_amount FROM bi_sales WHERE outcome = 'paid'", earned),
    ]


def mrr_differences(world):
    true = Counter({("kiwify", month): cents for month, cents in world.past.true_by_month().items()})
    this_month, now = max(world.past.month_ends), world.site.clock.now()
    true["kiwify", this_month] += sum(it.price for it in world.subscribers.values() if not it.canceled_at)
    listed = []
    for account, seller in world.sellers.items():
        for month, end in (world.past.month_ends | {this_month: now}).items():
            true[account, month] = sum(it.mrr_at(end) for it in seller.subscriptions)
        listed += [(it.id, "canceled" if it.canceled_at else "active", it.mrr_at(now)) for it in seller.subscriptions]
    monthly = "SELECT account, month, sum(mrr) FROM bi_mrr_monthly WHERE mrr > 0 GROUP BY 1, 2"
    today = "SELECT account, sum(mrr) FROM bi_subscriptions WHERE state IN ('active', 'late') AND mrr > 0 GROUP BY 1"
    each = "SELECT subscription_id, state, mrr FROM bi_subscriptions WHERE account <> 'kiwify'"
    true = [(*key, cents) for key, cents in true.items() if cents]
    return [
        *_compare(world.site, monthly, true),
        *_compare(world.site, today, [(account, cents) for account, month, cents in true if month == this_month]),
        *_compare(world.site, each, listed),
        *_unbalanced(world.site),
    ]


def _unbalanced(site):
    before = "coalesce(lag(mrr) OVER (PARTITION BY account, product_id, currency ORDER BY month), 0)"
    rows = site.rows(f"SELECT account, month, {before} + {MOVEMENTS} - mrr FROM bi_mrr_monthly")
    return [f"{account}'s MRR movements of {month} do not add up" for account, month, rest in rows if _cents(rest) != 0]


def _cents(amount):
    return None if amount is None else round(Decimal(amount) * 100)


def _compare(site, query, true, amounts=1):
    """Compare a query's rows with the true ones. The last `amounts` columns are money."""
    stored = Counter((*map(truth.plain, row[:-amounts]), *map(_cents, row[-amounts:])) for row in site.rows(query))
    view, true = query.partition(" FROM ")[2].split()[0], Counter(true)
    return [f"{view} lacks {row}" for row in true - stored] + [f"{view} has {row}" for row in stored - true]
