-- One row per thing that loses sales now. Only active products have problems.
--
-- account: The account's name in the settings.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- item_id: The id of a dead bump. Null for the other problems, which are of the whole product.
-- problem: `dead_bump` (it offers a link or a product that is known to be inactive or deleted), `no_checkout` (a Kiwify
--   product has no active checkout link), `no_price` (no price is on sale), `sold_out` (ticket sales are open, and no
--   batch has a ticket left) or `shares_over_100` (the current partners' shares add up to more than 100%).
-- item_name: The name of the product that a dead bump offers, or else that of its link.

-- A product from a saved list comes without its links and prices, which does not mean that it has none.
WITH read_whole AS (
    SELECT p.* FROM products p WHERE EXISTS (
        SELECT 1 FROM sync_payloads s
        WHERE s.account = p.account AND s.table_name = 'products' AND s.record_id = p.id AND s.slot = '{{ whole_record }}'
    )
)
SELECT
    p.account,
    p.id AS product_id,
    p.name AS product_name,
    CAST(c.item_id AS TEXT) AS item_id,
    CAST(c.problem AS TEXT) AS problem,
    CAST(c.item_name AS TEXT) AS item_name
FROM (
    SELECT b.account, b.product_id, b.id AS item_id, 'dead_bump' AS problem,
        coalesce(offered.name, b.link_custom_name) AS item_name
    FROM bumps b
    LEFT JOIN products offered ON offered.account = b.account AND offered.id = b.link_product_id
    LEFT JOIN links l ON l.account = b.account AND l.product_id = b.link_product_id AND l.id = b.link_id
    WHERE b.deleted_at IS NULL AND (
        offered.deleted_at IS NOT NULL OR offered.status <> 'active'
        OR l.deleted_at IS NOT NULL OR coalesce(l.status, b.link_status) <> 'active'
    )
    UNION ALL
    -- The other platforms can sell through a checkout that the seller's own site opens, with no link in the catalogue.
    SELECT account, id, NULL, 'no_checkout', NULL FROM (
        SELECT account, id FROM read_whole WHERE platform = 'kiwify'
        EXCEPT SELECT account, product_id FROM bi_checkout_links WHERE kind = 'checkout' AND active
    ) AS unlinked
    UNION ALL
    -- An event whose batches are not on sale is sold out, over or yet to open.
    SELECT account, id, NULL, 'no_price', NULL FROM (
        SELECT account, id FROM read_whole WHERE NOT coalesce(has_dynamic_pricing, FALSE)
        EXCEPT SELECT account, product_id FROM bi_catalog WHERE active OR kind = 'batch'
    ) AS unpriced
    UNION ALL
    SELECT b.account, b.product_id, NULL, 'sold_out', NULL
    FROM event_batches b
    LEFT JOIN event_settings e ON e.account = b.account AND e.product_id = b.product_id AND e.deleted_at IS NULL
    WHERE b.deleted_at IS NULL AND {{ tickets_on_sale("e") }}
    GROUP BY b.account, b.product_id HAVING count(b.available_tickets) = count(*) AND max(b.available_tickets) <= 0
    UNION ALL
    SELECT account, product_id, NULL, 'shares_over_100', NULL FROM bi_revenue_splits WHERE is_current
    GROUP BY account, product_id HAVING round(sum(percentage), 6) > 100
) AS c
JOIN products p ON p.account = c.account AND p.id = c.product_id
WHERE p.deleted_at IS NULL AND coalesce(p.status, 'active') = 'active'
