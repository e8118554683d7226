-- One row per Kiwify product and partnership. One partner can have several periods.
--
-- account: The account's name in the settings.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- partner_account_id: The partner's Kiwify account.
-- status: The partnership's status: `active`, `inactive` or `pending`.
-- percentage: The partner's share: 10 means 10%.
-- split_invoices: Whether invoices are split too.
-- start_date: When the partnership starts.
-- end_date: When it ends. Null if no end is set.
-- is_current: Whether it is `active`, has started and has not ended, at the time of the query.

SELECT
    p.account,
    p.id AS product_id,
    p.name AS product_name,
    c.partner_account_id,
    c.status,
    CAST(c.percentage AS {{ decimal }}) AS percentage,
    c.split_invoices,
    c.start_date,
    c.end_date,
    CAST(
        coalesce(c.status = 'active', FALSE)
        AND coalesce(c.start_date <= {{ now() }}, TRUE)
        AND coalesce(c.end_date > {{ now() }}, TRUE)
    AS {{ boolean }}) AS is_current
FROM revenue_partners c
JOIN products p ON p.account = c.account AND p.id = c.product_id
WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL
