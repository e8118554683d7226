{% import "_ledger.sql" as ledger -%}
-- Sales by account, business day, product and currency.
--
-- account: The account's name in the settings.
-- sale_date: The day on which the sales were ordered, in the business time zone. A later payment or refund changes
--   this day's figures.
-- product_id: The product's id on the platform. It need not be in the catalogue.
{{ ledger.descriptions() }}
-- name_at_sale: The product's name on these sales. If they differ, the one that sorts last.
-- product_name: One name for each product: the catalogue's, or else that on its newest sale.
{{ ledger.more_descriptions() }}

SELECT account, sale_date, product_id, {{ ledger.figures() }},
    CAST(max(product_name) AS TEXT) AS name_at_sale,
    CAST(coalesce(
        (SELECT p.name FROM products p WHERE p.account = sales.account AND p.id = sales.product_id),
        {{ newest_name("sales", "product") }},
        max(product_name)
    ) AS TEXT) AS product_name,
    {{ ledger.more_figures() }}
FROM {{ ledger.live_sales() }}
GROUP BY account, sale_date, product_id, CASE WHEN product_id IS NULL THEN sales.product_name END, {{ ledger.currency }}
