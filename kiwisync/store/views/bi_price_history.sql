-- One row per period in which a price stood still. The past periods of deleted prices and products are included.
-- An event has no base price from when its first ticket batch came until its last one went.
--
-- account: The account's name in the settings.
-- platform: `kiwify`, `chargefy`, `recurrente` or `selectwin`.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- kind: `base`, `offer`, `plan` or `batch` on Kiwify; `price` or `variant` elsewhere.
-- price_id: The id of the offer, plan, batch, price or variant. For a base price, the product's.
-- price_name: Its name today. For a base price, the product's.
-- amount: The listed price during the period.
-- currency: ISO currency of the price during the period.
-- valid_from: When kiwisync first saw this price, which can be later than when it was set.
-- valid_to: When kiwisync saw it changed or deleted. Null on the current period.

{% import "_periods.sql" as periods -%}
{% macro prices(table, kind, cents="price_cents") -%}
    SELECT c.account, c.product_id, {{ kind }} AS kind, c.id, r.name, c.{{ cents }} AS cents, c.currency,
        c.valid_from, c.valid_to
    FROM ({{ periods.of(table, [cents, "currency"]) }}) AS c
    JOIN {{ table }} r ON {{ same_item(table, "r", "c") }}
    {%- if table == "products" %} WHERE r.platform = 'kiwify'{% endif %}
{%- endmacro -%}
{% set price_or_variant -%}
    CASE WHEN EXISTS (SELECT 1 FROM variants v WHERE {{ same_item("variants", "v", "c") }})
        THEN 'variant' ELSE 'price' END
{%- endset -%}

WITH base AS (
    SELECT c.*, b.batches_from, b.batches_to
    FROM ({{ prices("products", "'base'") }}) AS c
    LEFT JOIN (
        SELECT account, product_id, min(first_seen_at) AS batches_from,
            CASE WHEN count(deleted_at) = count(*) THEN max(deleted_at) END AS batches_to
        FROM event_batches GROUP BY account, product_id
    ) AS b ON b.account = c.account AND b.product_id = c.product_id
)
SELECT
    p.account,
    p.platform,
    p.id AS product_id,
    p.name AS product_name,
    CAST(c.kind AS TEXT) AS kind,
    c.id AS price_id,
    CAST(c.name AS TEXT) AS price_name,
    {{ units("c.cents") }} AS amount,
    CAST(c.currency AS TEXT) AS currency,
    CAST(c.valid_from AS {{ timestamp }}) AS valid_from,
    CAST(c.valid_to AS {{ timestamp }}) AS valid_to
FROM (
    {{ prices("offers", "'offer'") }}
    UNION ALL
    {{ prices("subscriptions", "'plan'") }}
    UNION ALL
    {{ prices("event_batches", "'batch'") }}
    UNION ALL
    {{ prices("prices", price_or_variant, "amount_cents") }}
    UNION ALL
    SELECT account, product_id, kind, id, name, cents, currency, valid_from,
        CASE WHEN valid_to < batches_from THEN valid_to ELSE coalesce(batches_from, valid_to) END
    FROM base WHERE batches_from IS NULL OR valid_from < batches_from
    UNION ALL
    SELECT account, product_id, kind, id, name, cents, currency,
        CASE WHEN valid_from > batches_to THEN valid_from ELSE batches_to END, valid_to
    FROM base WHERE batches_to IS NOT NULL AND (valid_to IS NULL OR valid_to > batches_to)
) AS c
JOIN products p ON p.account = c.account AND p.id = c.product_id
WHERE c.cents IS NOT NULL
