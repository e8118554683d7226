-- One row per subscription, as it stands now. It is worked out from the charges, and from the events where there are
-- any. Time counts up to the last full sync, so an outage is not churn. Subscribers whom the account only
-- referred, as an affiliate, are left out.
--
-- account: The account's name in the settings.
-- subscription_key: Unique in this view, for tools that cannot join on two columns.
-- subscription_id: The platform's id. Null unless the API lists it or a delivery has named it.
-- source: `api` if the platform lists it, `webhook` if a delivery has named it, else `export` if the subscriptions export
--   has it, else `estimated`, from one buyer's charges for one product. An estimated subscription shows no
--   cancellation: it is late for 30 days, and then lapsed.
-- customer_key: The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue, or else on the subscription.
-- plan_id: The plan that it is on. A scheduled change shows once it is applied.
-- plan_name: That plan's name.
-- billing_interval: `day`, `week`, `month` or `year`. Null if the period is not known.
-- billing_interval_count: Intervals between two charges.
-- state: `trial`; `pending` (it has never paid); `active`; `late` (the paid period is over, or a renewal has failed);
--   `canceled` (also by a refund); `lapsed` (30 days late); or `completed` (a fixed number of charges has run out).
-- start_date: The day on which it began, in the business time zone.
-- first_paid_date: The day of its first known payment. Null if it has never paid.
-- paid_through: The day on which its paid period ends. Null if it has never paid, or the period is not known.
-- end_date: The day on which it was cancelled, lapsed or completed. Null while it goes on.
-- mrr: The listed price a month, before fees. 0 unless it is active or late; null if it is, and its price or period is
--   not known.
-- currency: ISO currency of `mrr`.
-- subscriber_key: The same for all of one buyer's subscriptions to one product, also once the buyer is forgotten.
-- cohort_date: The day on which the buyer first paid for the product, under any subscription. Null if they never have.

SELECT
    t.account,
    CAST(t.account || ':' || t.key AS TEXT) AS subscription_key,
    t.subscription_id, t.source,
    CAST(coalesce(listed.customer_key, named.customer_key, latest.customer_key, exported.customer_key) AS TEXT) AS customer_key,
    t.product_id,
    CAST(coalesce(p.name, t.product_name) AS TEXT) AS product_name,
    t.plan_id, t.plan_name, t.billing_interval, t.billing_interval_count,
    t.state, t.start_date, t.first_paid_date, t.paid_through, t.end_date,
    {{ units("CASE WHEN t.state IN ('active', 'late') THEN t.monthly_cents ELSE 0 END") }} AS mrr,
    t.currency,
    CAST(t.account || ':' || min(t.key) OVER subscriber AS TEXT) AS subscriber_key,
    CAST(min(t.first_paid_date) OVER subscriber AS {{ date }}) AS cohort_date
FROM sync_subscriptions t
LEFT JOIN customer_subscriptions named ON named.account = t.account AND named.id = t.subscription_id
LEFT JOIN listed_subscriptions listed ON listed.account = t.account AND listed.id = t.subscription_id
LEFT JOIN sales latest ON latest.account = t.account AND latest.id = t.last_sale_id
LEFT JOIN exported_subscriptions exported ON exported.account = t.account AND exported.id = t.key
LEFT JOIN products p ON p.account = t.account AND p.id = t.product_id
WHERE t.is_referred IS NOT TRUE
WINDOW subscriber AS (PARTITION BY t.account, t.member)
