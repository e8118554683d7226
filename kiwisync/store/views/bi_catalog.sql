-- One row per live price on any platform. An event with ticket batches has those in place of its base price.
--
-- account: The account's name in the settings.
-- platform: `kiwify`, `chargefy`, `recurrente` or `selectwin`.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- product_status: `active`, `inactive`, or the platform's own word.
-- kind: `base`, `offer`, `plan` or `batch` on Kiwify; `price` or `variant` elsewhere.
-- price_id: The id of the offer, plan, batch, price or variant. For a base price, the product's.
-- price_name: Its name. For a base price, the product's.
-- active: Whether both the product and the price are on sale. One that does not say counts as on sale. A batch is on
--   sale while it has tickets left and the event's ticket sales are open.
-- amount: The listed price. Null if it is tiered or not known.
-- currency: ISO currency of the amounts.
-- billing_interval: `day`, `week`, `month` or `year`. Null on one-time prices and unknown periods.
-- billing_interval_count: Intervals between two charges.
-- monthly_amount: The price for one month, where 365 days or 52 weeks are 12 months. Null without an interval.

SELECT
    p.account,
    p.platform,
    p.id AS product_id,
    p.name AS product_name,
    p.status AS product_status,
    CAST(c.kind AS TEXT) AS kind,
    c.id AS price_id,
    c.name AS price_name,
    CAST(coalesce(p.status, 'active') = 'active' AND coalesce(c.active, TRUE) AS {{ boolean }}) AS active,
    {{ units("c.cents") }} AS amount,
    c.currency,
    CAST(billing_interval AS TEXT) AS billing_interval,
    CAST(billing_interval_count AS BIGINT) AS billing_interval_count,
    {{ units(monthly("c.cents")) }} AS monthly_amount
FROM (
    SELECT account, product_id, id, name, active, amount_cents AS cents, currency, deleted_at,
        billing_interval, billing_interval_count,
        CASE WHEN EXISTS (
            SELECT 1 FROM variants v
            WHERE v.account = prices.account AND v.product_id = prices.product_id AND v.id = prices.id
        ) THEN 'variant' ELSE 'price' END AS kind
    FROM prices
    UNION ALL
    SELECT account, product_id, id, name, TRUE, price_cents, currency, deleted_at,
        billing_interval, billing_interval_count, 'plan'
    FROM subscriptions
    UNION ALL
    SELECT account, product_id, id, name, active, price_cents, currency, deleted_at, NULL, NULL, 'offer'
    FROM offers
    UNION ALL
    SELECT b.account, b.product_id, b.id, b.name, coalesce(b.available_tickets > 0, TRUE) AND {{ tickets_on_sale("e") }},
        b.price_cents, b.currency, b.deleted_at, NULL, NULL, 'batch'
    FROM event_batches b
    LEFT JOIN event_settings e ON e.account = b.account AND e.product_id = b.product_id AND e.deleted_at IS NULL
    UNION ALL
    SELECT account, id, id, name, TRUE, price_cents, currency, deleted_at, NULL, NULL, 'base'
    FROM products WHERE platform = 'kiwify' AND price_cents IS NOT NULL AND NOT EXISTS (
        SELECT 1 FROM event_batches b
        WHERE b.account = products.account AND b.product_id = products.id AND b.deleted_at IS NULL
    )
) AS c
JOIN products p ON p.account = c.account AND p.id = c.product_id
WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL
