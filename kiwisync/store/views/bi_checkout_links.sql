-- One row per checkout or sales page.
--
-- account: The account's name in the settings.
-- platform: `kiwify`, `chargefy`, `recurrente` or `selectwin`.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- kind: `checkout` or `sales_page`.
-- link_id: The id of the Kiwify link or the Selectwin variant. For a page of the product itself, the product's.
-- link_name: The seller's name for the link or the variant. Null for a page of the product itself.
-- url: The full address.
-- active: Whether both the product and the link are on sale. One that does not say counts as on sale.

SELECT
    p.account,
    p.platform,
    p.id AS product_id,
    p.name AS product_name,
    CAST(c.kind AS TEXT) AS kind,
    c.id AS link_id,
    CAST(c.name AS TEXT) AS link_name,
    c.url,
    CAST(coalesce(p.status, 'active') = 'active' AND coalesce(c.active, TRUE) AS {{ boolean }}) AS active
FROM (
    SELECT account, product_id, id, custom_name AS name, url, status = 'active' AS active, deleted_at,
        CASE WHEN is_sales_page THEN 'sales_page' ELSE 'checkout' END AS kind
    FROM links
    UNION ALL
    SELECT account, product_id, id, name, checkout_url, active, deleted_at, 'checkout'
    FROM variants WHERE checkout_url IS NOT NULL
    UNION ALL
    SELECT account, id, id, NULL, storefront_link, TRUE, deleted_at, 'checkout'
    FROM products WHERE storefront_link IS NOT NULL
    UNION ALL
    SELECT account, id, id, NULL, sales_page, TRUE, deleted_at, 'sales_page'
    FROM products WHERE sales_page IS NOT NULL
) AS c
JOIN products p ON p.account = c.account AND p.id = c.product_id
WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL
