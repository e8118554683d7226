"""Create the views. Both databases get the same SQL, but for the few expressions in `upgrade`."""

from alembic import op

revision = "0002"
down_revision = "0001"

PAID = "status IN ('paid', 'approved')"
CONTESTED = "status IN ('refund_requested', 'pending_refund')"
WAITING = "status IN ('waiting_payment', 'pending', 'processing', 'authorized')"


def units(cents: str) -> str:
    return f"round({cents} / 100.0, 2)"


def total(expression: str) -> str:
    return f"CAST(sum({expression}) AS BIGINT)"


def monthly(cents: str) -> str:
    """In whole cents by integer arithmetic, because the databases round fractions differently."""
    per_year = """CASE billing_interval
        WHEN 'day' THEN 365 WHEN 'week' THEN 52 WHEN 'month' THEN 12 WHEN 'year' THEN 1 END"""
    return f"(({cents} * {per_year} + 6 * billing_interval_count) / (12 * billing_interval_count))"


def of_live_products(table: str) -> str:
    return f"""{table} c JOIN products p ON p.account = c.account AND p.id = c.product_id
        WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL"""


def part_of(amount: str) -> str:
    return f"CASE WHEN {amount}_currency <> coalesce(currency, '') THEN '{amount}' ELSE 'sale' END"


def ledger(*keys: str, extra: tuple[str, ...] = (), where: str = "") -> str:
    """Sales figures by `keys` and currency.

    A sale's charge and fee can each be in another currency than its net. Such an amount becomes a part of its
    own, in the row of that currency. There is one level of grouping, because SQLite would not push a filter on
    the date through two.
    """
    counts = {
        "orders": "1 = 1",
        "paid_sales": PAID,
        "paid_sales_without_net": f"{PAID} AND net_amount_cents IS NULL",
        "refused_sales": "status = 'refused'",
        "waiting_sales": WAITING,
        "refund_requests": CONTESTED,
        "refunds": "status = 'refunded'",
        "chargebacks": "status = 'chargedback'",
    }
    amounts = {
        "net_revenue": ("net_amount_cents", f"{PAID} AND part = 'sale'"),
        "gross_revenue": ("charge_amount_cents", f"{PAID} AND part = {part_of('charge')}"),
        "fees": ("fee_cents", f"{PAID} AND part = {part_of('fee')}"),
        "refunded_amount": ("net_amount_cents", counts["refunds"]),
        "chargeback_amount": ("net_amount_cents", counts["chargebacks"]),
    }

    def count(when: str) -> str:
        return f"count(CASE WHEN part = 'sale' AND ({when}) THEN 1 END)"

    def amount(cents: str, when: str) -> str:
        return units(f"coalesce({total(f'CASE WHEN {when} THEN {cents} END')}, 0)")

    approved = count(f"{PAID} OR {CONTESTED} OR status IN ('refunded', 'chargedback')")
    decided = f"nullif({approved} + {count(counts['refused_sales'])}, 0)"
    figures = [
        *(f"{count(when)} AS {name}" for name, when in counts.items()),
        *(f"{amount(*source)} AS {name}" for name, source in amounts.items()),
        f"round(({approved} * 20000 + {decided}) / (2 * {decided}) / 10000.0, 4) AS approval_rate",
        *extra,
    ]
    by = ", ".join(("account", *keys))
    currency = "CASE part WHEN 'sale' THEN currency WHEN 'charge' THEN charge_currency ELSE fee_currency END"
    return f"""
        SELECT {by}, {currency} AS currency, {", ".join(figures)}
        FROM sales CROSS JOIN (SELECT 'sale' AS part UNION ALL SELECT 'charge' UNION ALL SELECT 'fee') AS parts
        WHERE deleted_at IS NULL {where}
            AND (part = 'sale' OR ({PAID} AND part IN ({part_of("charge")}, {part_of("fee")})))
        GROUP BY {by}, {currency}"""


CATALOG = f"""
    SELECT p.account, p.platform, p.id AS product_id, p.name AS product_name, p.status AS product_status,
        c.kind, c.id AS price_id, c.name AS price_name,
        coalesce(p.status, 'active') = 'active' AND coalesce(c.active, TRUE) AS active,
        {units("c.cents")} AS amount, c.currency, billing_interval, billing_interval_count,
        {units(monthly("c.cents"))} AS monthly_amount
    FROM (
        SELECT account, product_id, id, name, active, amount_cents AS cents, currency, deleted_at,
            billing_interval, billing_interval_count,
            CASE WHEN EXISTS (
                SELECT 1 FROM variants v
                WHERE v.account = prices.account AND v.product_id = prices.product_id AND v.id = prices.id
            ) THEN 'variant' ELSE 'price' END AS kind
        FROM prices
        UNION ALL SELECT account, product_id, id, name, TRUE, price_cents, currency, deleted_at,
            billing_interval, billing_interval_count, 'plan' FROM subscriptions
        UNION ALL SELECT account, product_id, id, name, active, price_cents, currency, deleted_at,
            NULL, NULL, 'offer' FROM offers
        UNION ALL SELECT account, id, id, name, TRUE, price_cents, currency, deleted_at, NULL, NULL, 'base'
        FROM products WHERE platform = 'kiwify' AND price_cents IS NOT NULL
    ) AS {of_live_products("")}"""

CHECKOUT_LINKS = f"""
    SELECT p.account, p.platform, p.id AS product_id, p.name AS product_name, c.kind, c.id AS link_id,
        c.name AS link_name, c.url, coalesce(p.status, 'active') = 'active' AND coalesce(c.active, TRUE) AS active
    FROM (
        SELECT account, product_id, id, custom_name AS name, url, status = 'active' AS active, deleted_at,
            CASE WHEN is_sales_page THEN 'sales_page' ELSE 'checkout' END AS kind
        FROM links
        UNION ALL SELECT account, product_id, id, name, checkout_url, active, deleted_at, 'checkout'
        FROM variants WHERE checkout_url IS NOT NULL
        UNION ALL SELECT account, id, id, NULL, storefront_link, TRUE, deleted_at, 'checkout'
        FROM products WHERE storefront_link IS NOT NULL
        UNION ALL SELECT account, id, id, NULL, sales_page, TRUE, deleted_at, 'sales_page'
        FROM products WHERE sales_page IS NOT NULL
    ) AS {of_live_products("")}"""

SAME_ROW = """h.account = c.account AND h.table_name = c.table_name
    AND h.record_id = c.product_id AND h.row_id = c.id"""


def next_change(field: str) -> str:
    return f"(SELECT min(h.id) FROM sync_changes h WHERE {SAME_ROW} AND h.field = {field} AND h.id > c.change_id)"


# A period starts when a price is first seen and at each change. What held during it is the old value of the
# next change, or else today's value.
PRICE_HISTORY = f"""
    WITH priced AS (
        SELECT 'products' AS table_name, 'base' AS kind, 'price_cents' AS field, account, id AS product_id, id,
            name, price_cents AS cents, currency, first_seen_at, deleted_at FROM products WHERE platform = 'kiwify'
        UNION ALL SELECT 'offers', 'offer', 'price_cents', account, product_id, id,
            name, price_cents, currency, first_seen_at, deleted_at FROM offers
        UNION ALL SELECT 'subscriptions', 'plan', 'price_cents', account, product_id, id,
            name, price_cents, currency, first_seen_at, deleted_at FROM subscriptions
        UNION ALL SELECT 'prices', CASE WHEN v.id IS NULL THEN 'price' ELSE 'variant' END, 'amount_cents',
            r.account, r.product_id, r.id, r.name, r.amount_cents, r.currency, r.first_seen_at, r.deleted_at
        FROM prices r LEFT JOIN variants v ON v.account = r.account AND v.product_id = r.product_id AND v.id = r.id
    ), starts AS (
        SELECT c.*, 0 AS change_id, c.first_seen_at AS valid_from FROM priced c
        UNION ALL
        SELECT c.*, max(h.id), h.changed_at
        FROM priced c JOIN sync_changes h ON {SAME_ROW} AND h.field IN (c.field, 'currency', 'deleted_at')
        GROUP BY c.table_name, c.kind, c.field, c.account, c.product_id, c.id, c.name, c.cents, c.currency,
            c.first_seen_at, c.deleted_at, h.changed_at
    ), periods AS (
        SELECT c.account, c.product_id, c.kind, c.id, c.name, c.valid_from,
            lead(c.valid_from) OVER (
                PARTITION BY c.account, c.table_name, c.product_id, c.id ORDER BY c.change_id
            ) AS valid_to,
            CASE WHEN price.id IS NULL THEN c.cents ELSE CAST(price.old_value AS BIGINT) END AS cents,
            CASE WHEN unit.id IS NULL THEN c.currency ELSE unit.old_value END AS currency,
            CASE WHEN gone.id IS NULL THEN c.deleted_at IS NULL ELSE gone.old_value IS NULL END AS live
        FROM starts c
        LEFT JOIN sync_changes price ON price.id = {next_change("c.field")}
        LEFT JOIN sync_changes unit ON unit.id = {next_change("'currency'")}
        LEFT JOIN sync_changes gone ON gone.id = {next_change("'deleted_at'")}
    )
    SELECT p.account, p.platform, p.id AS product_id, p.name AS product_name, c.kind, c.id AS price_id,
        c.name AS price_name, {units("c.cents")} AS amount, c.currency, c.valid_from, c.valid_to
    FROM periods c JOIN products p ON p.account = c.account AND p.id = c.product_id
    WHERE c.live AND c.cents IS NOT NULL"""

TICKETS = f"""
    SELECT p.account, p.id AS product_id, p.name AS product_name, c.id AS batch_id, c.name AS batch_name,
        {units("c.price_cents")} AS amount, c.currency,
        c.max_tickets, c.available_tickets, c.issued_tickets, c.sold_tickets,
        e.administrative_area_level_2 AS city, e.start_date AS event_start, e.sale_start_at, e.sale_end_at
    FROM event_batches c JOIN products p ON p.account = c.account AND p.id = c.product_id
    LEFT JOIN event_settings e ON e.account = p.account AND e.product_id = p.id AND e.deleted_at IS NULL
    WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL"""

TRANSACTIONS = f"""
    SELECT account, id, subscription_id, customer_key, product_id, product_name, plan_id, plan_name,
        CASE WHEN {PAID} THEN 'paid' WHEN status = 'refused' THEN 'failed' WHEN status = 'refunded' THEN 'refunded'
            WHEN status = 'chargedback' OR {CONTESTED} THEN 'disputed' WHEN {WAITING} THEN 'waiting_payment'
            ELSE normalized_status END AS status,
        status AS raw_status, {units("net_amount_cents")} AS net_amount, currency,
        {units("charge_amount_cents")} AS charge_amount, charge_currency,
        {units("product_base_price_cents")} AS product_base_price, product_base_currency,
        {units("fee_cents")} AS fee, fee_currency, payment_method, installments, card_type,
        sale_date, created_at, updated_at, approved_date AS paid_at, refunded_at,
        src, sck, utm_source, utm_medium, utm_campaign, utm_content, utm_term
    FROM sales WHERE deleted_at IS NULL AND (subscription_id IS NOT NULL OR plan_id IS NOT NULL)"""


def revenue_splits(now: str) -> str:
    return f"""
    SELECT p.account, p.id AS product_id, p.name AS product_name, c.partner_account_id, c.status, c.percentage,
        c.split_invoices, c.start_date, c.end_date,
        coalesce(c.status = 'active', FALSE) AND coalesce(c.start_date <= {now}, TRUE)
            AND coalesce(c.end_date > {now}, TRUE) AS is_current
    FROM {of_live_products("revenue_partners")}"""


def recurring_revenue(month: str) -> str:
    """A subscriber stands in the month when they began, so that every column can be summed over months."""
    plan = "account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count"
    return f"""
    SELECT {plan}, month, max(product_name) AS product_name,
        {total("active")} AS active_subscribers, {total("late")} AS late_subscribers,
        {units(monthly(total("active * amount_cents")))} AS mrr,
        {total("began")} AS new_subscribers, {total("ended")} AS canceled_subscribers
    FROM (
        SELECT {plan}, product_name, amount_cents, {month.format("start_day")} AS month,
            CASE WHEN status = 'active' AND last_paid_at IS NOT NULL THEN 1 ELSE 0 END AS active,
            CASE WHEN status = 'late' THEN 1 ELSE 0 END AS late,
            CASE WHEN last_paid_at IS NOT NULL THEN 1 ELSE 0 END AS began, 0 AS ended
        FROM customer_subscriptions WHERE deleted_at IS NULL
        UNION ALL
        SELECT {plan}, product_name, amount_cents, {month.format("canceled_day")}, 0, 0, 0, 1
        FROM customer_subscriptions WHERE deleted_at IS NULL AND status = 'canceled' AND last_paid_at IS NOT NULL
    ) AS movements
    WHERE active + late + began + ended > 0
    GROUP BY {plan}, month"""


def upgrade() -> None:
    postgres = op.get_bind().dialect.name == "postgresql"
    now = "now()" if postgres else "strftime('%Y-%m-%d %H:%M:%f', 'now')"
    month = "CAST(date_trunc('month', CAST({} AS timestamp)) AS date)" if postgres else "date({}, 'start of month')"
    paid_day = f"CASE WHEN {PAID} THEN sale_date END"
    days = (f"min({paid_day}) AS first_purchase", f"max({paid_day}) AS last_purchase")
    named = ledger("sale_date", "product_id", extra=("max(product_name) AS name_at_sale",))
    views = {
        "subscription_transactions": ("One row per subscription charge.", TRANSACTIONS),
        "bi_catalog": ("One row per live price on any platform.", CATALOG),
        "bi_checkout_links": ("One row per checkout or sales page.", CHECKOUT_LINKS),
        "bi_price_history": ("One row per period in which a price stood still.", PRICE_HISTORY),
        "bi_ticket_availability": ("One row per batch of tickets.", TICKETS),
        "bi_revenue_splits": ("One row per product and partnership.", revenue_splits(now)),
        "bi_daily_sales": ("Sales by account, business day and currency.", ledger("sale_date")),
        "bi_product_sales": (
            "Sales by account, business day, product and currency.",
            f"""SELECT s.*, coalesce(p.name, s.name_at_sale) AS product_name
            FROM ({named}) AS s LEFT JOIN products p ON p.account = s.account AND p.id = s.product_id""",
        ),
        "bi_campaign_sales": (
            "Sales by account, business day, UTM source, medium and campaign, and currency.",
            ledger("sale_date", "utm_source", "utm_medium", "utm_campaign"),
        ),
        "bi_customers": (
            "Sales by account, buyer's pseudonym and currency.",
            ledger("customer_key", extra=days, where="AND customer_key IS NOT NULL"),
        ),
        "bi_recurring_revenue": ("Subscribers and MRR by plan and month.", recurring_revenue(month)),
    }
    for name, (comment, query) in views.items():
        op.execute(f"CREATE VIEW {name} AS {query}".replace(":", r"\:"))
        if postgres:
            op.execute(f"COMMENT ON VIEW {name} IS $${comment}$$")
