-- Today's subscribers and MRR, by plan and by the month in which they joined. Sum over all months for today's figures.
-- One month's row is not the MRR of that month: `bi_mrr_monthly` has that.
--
-- account: The account's name in the settings.
-- product_id: The product's id on the platform.
-- plan_id: The id of the plan that the subscribers are on now.
-- plan_name: The plan's name on the subscriptions.
-- currency: ISO currency of `mrr` and `late_mrr`.
-- billing_interval: `day`, `week`, `month` or `year`. Null if the period is not known.
-- billing_interval_count: Intervals between two charges.
-- month: The first day of the month in which the subscribers joined; for `canceled_subscribers`, in which they left.
--   In the business time zone. It is no time axis for MRR: `bi_mrr_monthly` has that.
-- product_name: The product's name on the subscriptions. If they differ, the one that sorts last.
-- active_subscribers: Those who joined in this month and are active now.
-- late_subscribers: Those who joined in this month and are late now.
-- mrr: What `active_subscribers` pay a month, at listed prices and before fees. Late subscribers are left out. Null if
--   none of their prices is known. Only its sum over all months is an MRR; for the history, use `bi_mrr_monthly`.
-- new_subscribers: Those who joined in this month and have paid at least once, whatever their state now.
-- canceled_subscribers: Those who had paid, and who cancelled, lapsed or completed their term in this month and have
--   not come back.
-- late_mrr: The same as `mrr`, for `late_subscribers`. The two add up to the MRR of `bi_subscriptions`.
-- unpriced_subscribers: Active or late subscribers whose price or period is not known, and who add nothing to the MRR.

{% macro paying(flag) -%}
    {{ units("CASE WHEN sum(%s) = 0 THEN 0 ELSE sum(CASE WHEN %s = 1 THEN monthly_cents END) END" % (flag, flag)) }}
{%- endmacro -%}

SELECT
    account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count, month,
    CAST(max(product_name) AS TEXT) AS product_name,
    CAST(sum(active) AS BIGINT) AS active_subscribers,
    CAST(sum(late) AS BIGINT) AS late_subscribers,
    {{ paying("active") }} AS mrr,
    CAST(sum(began) AS BIGINT) AS new_subscribers,
    CAST(sum(ended) AS BIGINT) AS canceled_subscribers,
    {{ paying("late") }} AS late_mrr,
    CAST(sum(CASE WHEN monthly_cents IS NULL THEN active + late ELSE 0 END) AS BIGINT) AS unpriced_subscribers
FROM (
    SELECT account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count,
        product_name, monthly_cents, {{ month_of("start_date") }} AS month,
        CASE WHEN state = 'active' THEN 1 ELSE 0 END AS active,
        CASE WHEN state = 'late' THEN 1 ELSE 0 END AS late,
        1 AS began,
        0 AS ended
    FROM sync_subscriptions WHERE is_referred IS NOT TRUE AND first_paid_date IS NOT NULL
    UNION ALL
    SELECT account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count,
        product_name, monthly_cents, {{ month_of("end_date") }}, 0, 0, 0, 1
    FROM sync_subscriptions WHERE is_referred IS NOT TRUE AND first_paid_date IS NOT NULL AND end_date IS NOT NULL
) AS movements
GROUP BY account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count, month,
    CASE WHEN product_id IS NULL THEN movements.product_name END
