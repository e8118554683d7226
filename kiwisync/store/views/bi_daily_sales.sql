{% import "_ledger.sql" as ledger -%}
-- Sales by account, business day and currency.
--
-- account: The account's name in the settings.
-- sale_date: The day on which the sales were ordered, in the business time zone. A later payment or refund changes
--   this day's figures.
{{ ledger.descriptions() }}
{{ ledger.more_descriptions() }}

SELECT account, sale_date, {{ ledger.figures() }}, {{ ledger.more_figures() }}
FROM {{ ledger.live_sales() }}
GROUP BY account, sale_date, {{ ledger.currency }}
