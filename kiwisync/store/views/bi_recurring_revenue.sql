-- Subscribers and MRR by plan and month of joining, from webhooks. Sum over all months for today's figures: one
-- month's row is not the MRR of that month.
--
-- account: The account's name in the settings.
-- product_id: The product's id on the platform.
-- plan_id: The id of the plan that the subscribers are on now.
-- plan_name: The plan's name on the subscriptions.
-- currency: ISO currency of `mrr`.
-- billing_interval: `day`, `week`, `month` or `year`. Null if the period is not known.
-- billing_interval_count: Intervals between two charges.
-- month: The first day of the month in which the subscribers joined; for `canceled_subscribers`, in which they
--   cancelled. In the business time zone.
-- product_name: The product's name on the subscriptions. If they differ, the one that sorts last.
-- active_subscribers: Those who joined in this month, have paid at least once, and are active now.
-- late_subscribers: Those who joined in this month and are late now.
-- mrr: What `active_subscribers` pay a month, at the listed price of their latest paid charge and before fees. Late
--   subscribers are left out. Null if the period or every price is not known.
-- new_subscribers: Those who joined in this month and have paid at least once, whatever their status now.
-- canceled_subscribers: Those who cancelled in this month, had paid at least once, and are still cancelled.

SELECT
    account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count, month,
    CAST(max(product_name) AS TEXT) AS product_name,
    CAST(sum(active) AS BIGINT) AS active_subscribers,
    CAST(sum(late) AS BIGINT) AS late_subscribers,
    {{ units(monthly("sum(active * amount_cents)")) }} AS mrr,
    CAST(sum(began) AS BIGINT) AS new_subscribers,
    CAST(sum(ended) AS BIGINT) AS canceled_subscribers
FROM (
    SELECT account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count,
        product_name, amount_cents, {{ month_of("start_day") }} AS month,
        CASE WHEN status = 'active' AND last_paid_at IS NOT NULL THEN 1 ELSE 0 END AS active,
        CASE WHEN status = 'late' THEN 1 ELSE 0 END AS late,
        CASE WHEN last_paid_at IS NOT NULL THEN 1 ELSE 0 END AS began,
        0 AS ended
    FROM customer_subscriptions WHERE deleted_at IS NULL
    UNION ALL
    SELECT account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count,
        product_name, amount_cents, {{ month_of("canceled_day") }}, 0, 0, 0, 1
    FROM customer_subscriptions WHERE deleted_at IS NULL AND status = 'canceled' AND last_paid_at IS NOT NULL
) AS movements
WHERE active + late + began + ended > 0
GROUP BY account, product_id, plan_id, plan_name, currency, billing_interval, billing_interval_count, month
