{% import "_ledger.sql" as ledger -%}
-- Sales by account, business day, UTM source, medium and campaign, and currency.
--
-- account: The account's name in the settings.
-- sale_date: The day on which the sales were ordered, in the business time zone. A later payment or refund changes
--   this day's figures.
-- utm_source: The checkout URL's `utm_source` parameter.
-- utm_medium: The checkout URL's `utm_medium` parameter.
-- utm_campaign: The checkout URL's `utm_campaign` parameter.
{{ ledger.descriptions() }}
{{ ledger.more_descriptions() }}

SELECT account, sale_date, utm_source, utm_medium, utm_campaign, {{ ledger.figures() }}, {{ ledger.more_figures() }}
FROM {{ ledger.live_sales() }}
GROUP BY account, sale_date, utm_source, utm_medium, utm_campaign, {{ ledger.currency }}
