-- One row per affiliate of a product and currency, with what their sales have brought. One who has sold nothing has a
-- row too. It needs the `affiliates` scope; without it, use `bi_earnings`.
--
-- account: The account's name in the settings.
-- affiliate_key: The row of `affiliates`, which has their name. It stands for the affiliate and the product.
-- affiliate_id: Kiwify's id of the affiliate.
-- product_id: The product's id on the platform.
-- product_name: As in `bi_sales`.
-- status: Such as `active`, `blocked` or `refused`.
-- joined_date: The day on which the affiliation was made, in the business time zone.
-- currency: ISO currency of the amounts. Null if they have sold nothing.
-- paid_sales: Their sales that are paid now.
-- returned_sales: Their sales that were refunded or charged back.
-- earned: Their commission on the paid sales, and on those whose refund is only requested. Null if none of those
--   amounts is known.
-- net_revenue: The account's own share of the paid sales, without those whose refund is requested. Null if none of
--   those amounts is known.
-- paid_sales_without_amount: Sales whose amount is missing from `earned` or `net_revenue`. While this is above 0, the
--   sums are too low.

{% import "_splits.sql" as splits -%}
{% macro total(cents, condition) -%}
    {{ units("CASE WHEN count(CASE WHEN %s THEN 1 END) = 0 THEN 0
        ELSE CAST(sum(CASE WHEN %s THEN %s END) AS BIGINT) END" % (condition, condition, cents)) }}
{%- endmacro -%}

-- A sale does not give its affiliate's id, so they are matched by payee. If two rows have the same one,
-- the first gets the sale.
WITH payees AS (
    SELECT a.account, a.product_id, coalesce(k.payee_key, p.id) AS payee_key, min(a.id) AS affiliate_key
    FROM affiliates a JOIN affiliate_payees p ON p.account = a.account AND p.affiliate_id = a.id
    LEFT JOIN sync_payees k ON k.account = p.account AND k.id = p.id
    WHERE a.deleted_at IS NULL AND p.deleted_at IS NULL GROUP BY 1, 2, 3
), results AS (
    SELECT p.account, p.affiliate_key, s.currency, x.amount_cents, s.net_amount_cents,
        s.status IN {{ paid }} AS is_paid, (s.status IN {{ contested }} OR s.status = 'disputed') AS is_contested,
        s.status IN {{ returned }} AS is_returned
    FROM sale_splits x
    JOIN sales s ON s.account = x.account AND s.id = x.sale_id
    JOIN payees p ON p.account = x.account AND p.payee_key = x.payee_key AND p.product_id = s.product_id
    WHERE x.role = 'affiliate' AND x.deleted_at IS NULL AND s.deleted_at IS NULL AND s.paid_date IS NOT NULL
        AND {{ splits.is_theirs() }}
)
SELECT
    f.account, f.id AS affiliate_key, f.affiliate_id, f.product_id, {{ product_name("f") }} AS product_name, f.status,
    {{ day_of("f.created_at", "a") }} AS joined_date,
    r.currency,
    CAST(count(CASE WHEN r.is_paid THEN 1 END) AS BIGINT) AS paid_sales,
    CAST(count(CASE WHEN r.is_returned THEN 1 END) AS BIGINT) AS returned_sales,
    {{ total("r.amount_cents", "r.is_paid OR r.is_contested") }} AS earned,
    {{ total("r.net_amount_cents", "r.is_paid") }} AS net_revenue,
    CAST(count(CASE WHEN r.is_paid AND r.amount_cents + r.net_amount_cents IS NULL
        OR r.is_contested AND r.amount_cents IS NULL THEN 1 END) AS BIGINT) AS paid_sales_without_amount
FROM affiliates f
JOIN sync_accounts a ON a.account = f.account
LEFT JOIN results r ON r.account = f.account AND r.affiliate_key = f.id
WHERE f.deleted_at IS NULL
GROUP BY f.account, f.id, a.account, a.timezone, a.utc_offset_minutes, r.currency
