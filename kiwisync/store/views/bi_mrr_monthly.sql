-- MRR by account, product, currency and month, from the first subscriber to this month with none missing. The
-- movements compare each buyer's MRR for the product with that at the end of the month before, so last month's `mrr`
-- plus the five movements is this month's. Joining fees, and subscribers whom the account only referred, are left out.
--
-- account: The account's name in the settings.
-- product_id: The product's id on the platform.
-- currency: ISO currency of the amounts.
-- month: The month's first day, in the business time zone.
-- mrr: The listed prices a month of the active and late subscribers, at the month's end; for this month, now. Null if
--   no subscriber's is known. Add it over products, never over months: for a chart by year, filter by `is_year_end`.
-- subscribers: Buyers who are active or late at that moment.
-- late_mrr: The part of `mrr` that is late, and so at risk.
-- new_mrr: Of buyers who had none at any earlier month's end.
-- expansion_mrr: Rises, also through a new subscription in place of an old one.
-- contraction_mrr: Falls, as a negative amount.
-- churned_mrr: Of buyers who cancelled, lapsed or completed a fixed term, as a negative amount.
-- reactivation_mrr: Of buyers who came back.
-- new_subscribers: The buyers behind `new_mrr`. One who joins and leaves within a month is in no column.
-- churned_subscribers: The buyers behind `churned_mrr`, as a positive number.
-- reactivated_subscribers: The buyers behind `reactivation_mrr`.
-- estimated_mrr: The part of `mrr` that is known from charges alone, in which a cancellation shows up to two months
--   late, or that is assumed from a later listing of the subscription.
-- unpriced_subscribers: Subscribers whose price or period is not known. While this is above 0, `mrr` is too low.
-- product_name: The product's name in the catalogue, or else on its subscriptions.
-- is_this_month: True for the month that is not over yet. Filter by it for today's MRR.
-- is_year_end: True for each December, and for this month.

{% set causes = ["new", "expansion", "contraction", "churned", "reactivation"] -%}
{% set counted = ["new_subscribers", "churned_subscribers", "reactivated_subscribers"] -%}
{% set levels = ["mrr_cents", "late_mrr_cents", "estimated_mrr_cents", "subscribers", "unpriced_subscribers"] -%}
{% macro level(name) %}CAST(sum(coalesce(c.{{ name }}, 0)) OVER so_far AS BIGINT){% endmacro -%}

WITH RECURSIVE changes AS (
    SELECT account, product_id, currency, month
        {%- for name in levels + counted %}, CAST(sum({{ name }}) AS BIGINT) AS {{ name }}{% endfor %}
        {%- for cause in causes %}, CAST(sum({{ cause }}_mrr_cents) AS BIGINT) AS {{ cause }}_cents{% endfor %}
    FROM sync_mrr_movements
    GROUP BY account, product_id, currency, month
), names AS (
    SELECT account, product_id, max(product_name) AS product_name FROM sync_subscriptions GROUP BY account, product_id
), months (account, product_id, currency, month, last_change, this_month) AS (
    SELECT c.account, c.product_id, c.currency, min(c.month), max(c.month), max({{ month_of(today("a")) }})
    FROM changes c JOIN sync_accounts a ON a.account = c.account
    GROUP BY c.account, c.product_id, c.currency
    UNION ALL
    SELECT account, product_id, currency, {{ month_of(add_days("month", 31)) }}, last_change, this_month
    FROM months WHERE month < last_change OR month < this_month
)
SELECT
    m.account, m.product_id, CAST(nullif(m.currency, '') AS TEXT) AS currency, CAST(m.month AS {{ date }}) AS month,
    {{ units("CASE WHEN %s > 0 AND %s = 0 THEN NULL ELSE %s END"
        % (level("unpriced_subscribers"), level("mrr_cents"), level("mrr_cents"))) }} AS mrr,
    {{ level("subscribers") }} AS subscribers,
    {{ units(level("late_mrr_cents")) }} AS late_mrr,
    {% for cause in causes %}{{ units("coalesce(c.%s_cents, 0)" % cause) }} AS {{ cause }}_mrr, {% endfor %}
    {% for name in counted %}CAST(coalesce(c.{{ name }}, 0) AS BIGINT) AS {{ name }}, {% endfor %}
    {{ units(level("estimated_mrr_cents")) }} AS estimated_mrr,
    {{ level("unpriced_subscribers") }} AS unpriced_subscribers,
    CAST(coalesce(p.name, n.product_name) AS TEXT) AS product_name,
    CAST(m.month = m.this_month AS {{ boolean }}) AS is_this_month,
    CAST(m.month = m.this_month OR (m.month < m.this_month AND {{ is_december("m.month") }}) AS {{ boolean }})
        AS is_year_end
FROM months m
LEFT JOIN changes c ON c.account = m.account AND coalesce(c.product_id, '') = coalesce(m.product_id, '')
    AND c.currency = m.currency AND c.month = m.month
LEFT JOIN products p ON p.account = m.account AND p.id = m.product_id
LEFT JOIN names n ON n.account = m.account AND n.product_id = m.product_id
WINDOW so_far AS (PARTITION BY m.account, m.product_id, m.currency ORDER BY m.month)
