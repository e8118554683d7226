{% import "_ledger.sql" as ledger -%}
-- Sales by account, business day, product and currency.
--
-- account: The account's name in the settings.
-- sale_date: The day on which the sales were ordered, in the business time zone. A later payment or refund changes
--   this day's figures.
-- product_id: The product's id on the platform. It need not be in the catalogue.
{{ ledger.descriptions() }}
-- name_at_sale: The product's name on these sales. If they differ, the one that sorts last.
-- product_name: The product's name in the catalogue, or else `name_at_sale`.

SELECT s.*, CAST(coalesce(p.name, s.name_at_sale) AS TEXT) AS product_name
FROM (
    SELECT account, sale_date, product_id, {{ ledger.figures() }},
        CAST(max(product_name) AS TEXT) AS name_at_sale
    FROM {{ ledger.live_sales() }}
    GROUP BY account, sale_date, product_id, {{ ledger.currency }}
) AS s
LEFT JOIN products p ON p.account = s.account AND p.id = s.product_id
