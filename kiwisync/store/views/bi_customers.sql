{% import "_ledger.sql" as ledger -%}
-- Sales by account, buyer's pseudonym and currency. Sales without a pseudonym, such as a forgotten buyer's, are left
-- out.
--
-- account: The account's name in the settings.
-- customer_key: The buyer's pseudonym: a hash of the lower-cased e-mail.
{{ ledger.descriptions() }}
-- first_purchase: The business day on which the earliest of the paid sales was ordered. Null if none is paid now.
-- last_purchase: The business day on which the latest of the paid sales was ordered. Null if none is paid now.
{{ ledger.more_descriptions() }}

SELECT account, customer_key, {{ ledger.figures() }},
    CAST(min(CASE WHEN status IN {{ paid }} THEN sale_date END) AS {{ date }}) AS first_purchase,
    CAST(max(CASE WHEN status IN {{ paid }} THEN sale_date END) AS {{ date }}) AS last_purchase,
    {{ ledger.more_figures() }}
FROM {{ ledger.live_sales() }} AND customer_key IS NOT NULL
GROUP BY account, customer_key, {{ ledger.currency }}
