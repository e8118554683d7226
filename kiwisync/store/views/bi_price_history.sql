-- One row per period in which a price stood still. The past periods of deleted prices and products are included.
--
-- account: The account's name in the settings.
-- platform: `kiwify`, `chargefy`, `recurrente` or `selectwin`.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- kind: `base`, `offer` or `plan` on Kiwify; `price` or `variant` elsewhere.
-- price_id: The id of the offer, plan, price or variant. For a base price, the product's.
-- price_name: Its name today. For a base price, the product's.
-- amount: The listed price during the period.
-- currency: ISO currency of the price during the period.
-- valid_from: When kiwisync first saw this price, which can be later than when it was set.
-- valid_to: When kiwisync saw it changed or deleted. Null on the current period.

{% set same_row -%}
    h.account = c.account AND h.table_name = c.table_name AND h.record_id = c.product_id AND h.row_id = c.id
{%- endset %}
{% macro next_change(field) -%}
    (SELECT min(h.id) FROM sync_changes h WHERE {{ same_row }} AND h.field = {{ field }} AND h.id > c.change_id)
{%- endmacro %}

WITH priced AS (
    SELECT 'products' AS table_name, 'base' AS kind, 'price_cents' AS field, account, id AS product_id, id,
        name, price_cents AS cents, currency, first_seen_at, deleted_at
    FROM products WHERE platform = 'kiwify'
    UNION ALL
    SELECT 'offers', 'offer', 'price_cents', account, product_id, id,
        name, price_cents, currency, first_seen_at, deleted_at
    FROM offers
    UNION ALL
    SELECT 'subscriptions', 'plan', 'price_cents', account, product_id, id,
        name, price_cents, currency, first_seen_at, deleted_at
    FROM subscriptions
    UNION ALL
    SELECT 'prices', CASE WHEN v.id IS NULL THEN 'price' ELSE 'variant' END, 'amount_cents', r.account, r.product_id,
        r.id, r.name, r.amount_cents, r.currency, r.first_seen_at, r.deleted_at
    FROM prices r LEFT JOIN variants v ON v.account = r.account AND v.product_id = r.product_id AND v.id = r.id
),
-- A period starts when a price is first seen, and at each change.
starts AS (
    SELECT c.*, 0 AS change_id, c.first_seen_at AS valid_from FROM priced c
    UNION ALL
    SELECT c.*, max(h.id), h.changed_at
    FROM priced c JOIN sync_changes h ON {{ same_row }} AND h.field IN (c.field, 'currency', 'deleted_at')
    GROUP BY c.table_name, c.kind, c.field, c.account, c.product_id, c.id, c.name, c.cents, c.currency,
        c.first_seen_at, c.deleted_at, h.changed_at
),
-- A period's price is the old value of the next change, or else today's value.
periods AS (
    SELECT c.account, c.product_id, c.kind, c.id, c.name, c.valid_from,
        lead(c.valid_from) OVER (
            PARTITION BY c.account, c.table_name, c.product_id, c.id ORDER BY c.change_id
        ) AS valid_to,
        CASE WHEN price.id IS NULL THEN c.cents ELSE CAST(price.old_value AS BIGINT) END AS cents,
        CASE WHEN unit.id IS NULL THEN c.currency ELSE unit.old_value END AS currency,
        CASE WHEN gone.id IS NULL THEN c.deleted_at IS NULL ELSE gone.old_value IS NULL END AS live
    FROM starts c
    LEFT JOIN sync_changes price ON price.id = {{ next_change("c.field") }}
    LEFT JOIN sync_changes unit ON unit.id = {{ next_change("'currency'") }}
    LEFT JOIN sync_changes gone ON gone.id = {{ next_change("'deleted_at'") }}
)
SELECT
    p.account,
    p.platform,
    p.id AS product_id,
    p.name AS product_name,
    CAST(c.kind AS TEXT) AS kind,
    c.id AS price_id,
    c.name AS price_name,
    {{ units("c.cents") }} AS amount,
    CAST(c.currency AS TEXT) AS currency,
    c.valid_from,
    CAST(c.valid_to AS {{ timestamp }}) AS valid_to
FROM periods c
JOIN products p ON p.account = c.account AND p.id = c.product_id
WHERE c.live AND c.cents IS NOT NULL
