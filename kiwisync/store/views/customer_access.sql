-- One row per account, e-mail address and product that was ever paid for or tried, with whether that buyer has access
-- now. It holds personal data. An end that is known passes by the clock, but a payment counts as missing only up to the
-- last full sync, so an outage locks no payer out. Erased buyers, duplicates and sales that the account only referred
-- are left out. Of several sales or subscriptions, the row shows the one that gives the longest access, or else the one
-- that ended last.
--
-- account: The account's name in the settings.
-- email: The buyer's e-mail address, in lower case. A lookup by it uses an index.
-- product_id: The product's id on the platform. Null if only its name is known, and then each name has a row.
-- product_name: The product's name in the catalogue, or else the newest one seen.
-- plan_id: The subscription's plan. Null for a one-off purchase.
-- offer_id: The offer of that sale.
-- sale_id: The sale, or the subscription's latest order. Null if no order of the subscription is stored.
-- has_access: Whether the buyer has access now.
-- access_until: When access ended or ends, or when a running subscription's paid period does. Null if there is no end,
--   or if a payment has fallen due since the last full sync.
-- reason: `purchase` (also while a refund is only requested, or a dispute is open), `subscription` and `trial` give
--   access. `late` gives it for 5 days after a renewal or an instalment fell due. `canceled` and `completed` give it
--   until the paid period ends. `lapsed`, `refunded` and `chargedback` give none.

{% import "_access.sql" as access -%}
SELECT
    account, email,
    CAST(product_id AS TEXT) AS product_id,
    {{ product_name("ranked") }} AS product_name,
    CAST(plan_id AS TEXT) AS plan_id,
    CAST(offer_id AS TEXT) AS offer_id,
    CAST(sale_id AS TEXT) AS sale_id,
    CAST(has_access AS {{ boolean }}) AS has_access,
    CAST(CASE WHEN NOT has_access OR ends_at > {{ now() }} THEN ends_at END AS {{ timestamp }}) AS access_until,
    CAST(reason AS TEXT) AS reason
FROM (
    SELECT judged.*, row_number() OVER (
        PARTITION BY email, account, product_id, CASE WHEN product_id IS NULL THEN product_name END
        ORDER BY has_access DESC, reason = 'late', has_access AND ends_at IS NULL DESC, ends_at DESC NULLS LAST,
            ordered_at DESC NULLS LAST, sale_id NULLS LAST, reason, plan_id NULLS LAST
    ) AS place
    FROM (
        SELECT grants.*, CASE
            WHEN reason IN ('canceled', 'completed') THEN coalesce(ends_at > {{ now() }}, FALSE)
            ELSE reason IN ('purchase', 'subscription', 'trial', 'late')
        END AS has_access
        FROM (
            {{ access.purchases() }}
            UNION ALL
            {{ access.instalments() }}
            UNION ALL
            {{ access.subscriptions() }}
        ) AS grants
        WHERE CASE WHEN (SELECT count(*) > count(DISTINCT platform) FROM sync_accounts) THEN (
            SELECT {{ is_duplicate("s") }} FROM sales s WHERE s.account = grants.account AND s.id = grants.sale_id
        ) END IS NOT TRUE
    ) AS judged
) AS ranked
WHERE place = 1
