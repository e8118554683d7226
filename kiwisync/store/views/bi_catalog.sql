-- One row per live price on any platform.
--
-- account: The account's name in the settings.
-- platform: `kiwify`, `chargefy`, `recurrente` or `selectwin`.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- product_status: `active`, `inactive`, or the platform's own word.
-- kind: `base`, `offer` or `plan` on Kiwify; `price` or `variant` elsewhere.
-- price_id: The id of the offer, plan, price or variant. For a base price, the product's.
-- price_name: Its name. For a base price, the product's.
-- active: Whether both the product and the price are on sale. One that does not say counts as on sale.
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
    SELECT account, id, id, name, TRUE, price_cents, currency, deleted_at, NULL, NULL, 'base'
    FROM products WHERE platform = 'kiwify' AND price_cents IS NOT NULL
) AS c
JOIN products p ON p.account = c.account AND p.id = c.product_id
WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL
