-- One row per product, product offered as its order bump, currency and month. A bump that is offered and never taken
-- has a row. One that the first load found counts as offered ever since the offered product was created. Like
-- `net_revenue`, the figures are of the sales that are paid now, so a refund takes a sale out.
--
-- account: The account's name in the settings.
-- product_id: The product at whose checkout the bump is offered.
-- product_name: Its name in the catalogue, or else that on its newest sale.
-- bump_product_id: The product that is offered.
-- bump_product_name: Its name, found in the same way.
-- currency: ISO currency of the checkouts' net, and of `net_amount`.
-- month: The first day of the month in which the checkouts were paid.
-- checkouts: The product's paid checkouts in the whole month. Each of its bumps repeats them, so do not add them over
--   bumps. A checkout that two accounts hold counts for one.
-- taken: Those in which the bump was paid for too. Only the API marks a bump. Any other sale is taken for one if
--   the catalogue offers it with a product of the same checkout.
-- take_rate: `taken` over `checkouts`, from 0 to 1. Null without checkouts.
-- net_amount: The account's own share of these bumps. Null if none of their nets is known.
-- taken_without_net: Bumps whose net is not known in this currency. While this is above 0, `net_amount` is too low.

{% macro name_of(id) -%}
    CAST(coalesce(
        (SELECT p.name FROM products p WHERE p.account = c.account AND p.id = c.{{ id }}),
        (SELECT n.name FROM sync_names n WHERE n.account = c.account AND n.kind = 'product' AND n.id = c.{{ id }})
    ) AS TEXT)
{%- endmacro -%}

{#- A one-click upsell has no checkout page of its own, so it offers no bump. -#}
{% set may_have_bumps = "s.is_purchase AND (s.id = s.checkout_key OR s.may_be_bump)" -%}

{% macro offers(sale, bump) -%}
    EXISTS (
        SELECT 1 FROM offered o
        WHERE o.account = {{ sale }}.account AND o.product_id = {{ sale }}.product_id
            AND o.bump_product_id = {{ bump }}.product_id
            AND {{ sale }}.month BETWEEN coalesce(o.first_month, {{ sale }}.month) AND coalesce(o.last_month, {{ sale }}.month)
    )
{%- endmacro -%}

-- PostgreSQL expects almost no row to have a given `kind`, and would then choose slow joins. Flags avoid that.
WITH paid_sales AS (
    SELECT s.account, s.id, s.checkout_key, s.product_id, s.currency, s.net_amount, s.is_duplicate,
        s.kind = 'purchase' AS is_purchase, s.kind = 'bump' AS is_bump,
        s.kind = 'purchase' AND NOT stored.confirmed AS may_be_bump, {{ month_of("s.paid_date") }} AS month
    FROM bi_sales s JOIN sales stored ON stored.account = s.account AND stored.id = s.id
    WHERE s.status IN {{ paid }} AND s.product_id IS NOT NULL
),
offered AS (
    SELECT b.account, b.product_id, b.link_product_id AS bump_product_id,
        CASE WHEN b.valid_from > a.catalogue_loaded_at THEN {{ month_of(day_of("b.valid_from", "a")) }}
            ELSE {{ month_of(day_of("p.created_at", "a")) }} END AS first_month,
        CASE WHEN b.valid_to IS NOT NULL THEN {{ month_of(day_of("b.valid_to", "a")) }} END AS last_month,
        {{ month_of(today("a")) }} AS this_month
    FROM bumps_history b
    JOIN sync_accounts a ON a.account = b.account
    LEFT JOIN products p ON p.account = b.account AND p.id = b.link_product_id
    WHERE b.link_product_id IS NOT NULL
),
taken AS (
    SELECT s.account, s.product_id, b.product_id AS bump_product_id, s.currency, s.month, b.id AS bump_id,
        CASE WHEN NOT s.is_duplicate THEN s.checkout_key END AS checkout_key,
        CASE WHEN b.currency = s.currency THEN b.net_amount END AS net_amount,
        -- Several products of one checkout may offer the same bump, which was sold only once.
        row_number() OVER (PARTITION BY b.account, b.id ORDER BY s.id = s.checkout_key DESC, s.id) AS place
    FROM paid_sales b
    JOIN paid_sales s ON s.account = b.account AND s.checkout_key = b.checkout_key AND s.id <> b.id
        AND {{ may_have_bumps }}
    -- Of two products that offer each other, the one that opened the checkout is not the bump.
    WHERE b.is_bump
        OR (b.may_be_bump AND {{ offers("s", "b") }} AND (s.id = s.checkout_key OR NOT {{ offers("b", "s") }}))
),
months AS (
    SELECT s.account, s.product_id, s.currency, s.month,
        count(DISTINCT CASE WHEN NOT s.is_duplicate THEN s.checkout_key END) AS checkouts
    FROM paid_sales s LEFT JOIN taken t ON t.account = s.account AND t.bump_id = s.id
    WHERE {{ may_have_bumps }} AND t.bump_id IS NULL GROUP BY s.account, s.product_id, s.currency, s.month
),
-- Each part gives some of a row's figures, and the query below puts them together.
parts AS (
    SELECT account, product_id, bump_product_id, currency, month, checkout_key, 1 AS sales, net_amount
    FROM taken WHERE place = 1
    UNION ALL
    SELECT o.account, o.product_id, o.bump_product_id, m.currency, m.month, NULL, 0, NULL
    FROM offered o
    JOIN months m ON m.account = o.account AND m.product_id = o.product_id
        AND m.month BETWEEN coalesce(o.first_month, m.month) AND coalesce(o.last_month, m.month)
    UNION ALL
    SELECT o.account, o.product_id, o.bump_product_id, p.currency, o.this_month, NULL, 0, NULL
    FROM offered o
    JOIN products p ON p.account = o.account AND p.id = o.product_id
    LEFT JOIN months m ON m.account = o.account AND m.product_id = o.product_id AND m.month = o.this_month
    WHERE o.last_month IS NULL AND m.account IS NULL
)
SELECT
    CAST(c.account AS TEXT) AS account,
    CAST(c.product_id AS TEXT) AS product_id,
    {{ name_of("product_id") }} AS product_name,
    CAST(c.bump_product_id AS TEXT) AS bump_product_id,
    {{ name_of("bump_product_id") }} AS bump_product_name,
    CAST(c.currency AS TEXT) AS currency,
    CAST(c.month AS {{ date }}) AS month,
    CAST(coalesce(m.checkouts, 0) AS BIGINT) AS checkouts,
    CAST(c.taken AS BIGINT) AS taken,
    {{ ratio("c.taken", "m.checkouts") }} AS take_rate,
    CAST(round(CASE WHEN c.sales = 0 THEN 0 ELSE c.net_amount END, 2) AS {{ decimal }}) AS net_amount,
    CAST(c.sales - c.known AS BIGINT) AS taken_without_net
FROM (
    SELECT account, product_id, bump_product_id, currency, month, count(DISTINCT checkout_key) AS taken,
        sum(sales) AS sales, count(net_amount) AS known, sum(net_amount) AS net_amount
    FROM parts GROUP BY account, product_id, bump_product_id, currency, month
) AS c
LEFT JOIN months m ON m.account = c.account AND m.product_id = c.product_id AND m.month = c.month
    AND coalesce(m.currency, '') = coalesce(c.currency, '')
