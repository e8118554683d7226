-- One row per instalment still to be paid, of the plans (Parcelado) that are not settled or cancelled. The amounts are
-- what buyers are to pay, before any fee. It needs the `scheduled_installments` scope.
--
-- account: The account's name in the settings.
-- plan_id: The row of `installment_plans`.
-- plan_status: `active`, `overdue` or `paused`.
-- product_id: The product's id on the platform.
-- product_name: As in `bi_sales`.
-- customer_key: The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten.
-- payment_method: How the instalments are paid.
-- installment_number: Its place in the plan. Null in the one row of a plan whose charges have not been read.
-- due_date: The day on which it is due.
-- is_overdue: Whether that day has passed.
-- amount: What the buyer is to pay. Null if it is not known.
-- currency: ISO currency in which the plan's first sale was charged. Null if that sale is not stored.

{% set due_date = "coalesce(c.due_date, i.next_charge_date)" -%}
SELECT
    i.account, i.id AS plan_id, i.status AS plan_status, i.product_id, {{ product_name("i") }} AS product_name,
    i.customer_key, i.payment_method, c.installment_number,
    CAST({{ due_date }} AS {{ date }}) AS due_date,
    CAST({{ due_date }} < {{ today("a") }} AS {{ boolean }}) AS is_overdue,
    {{ units("c.amount_cents") }} AS amount,
    CAST((SELECT s.charge_currency FROM sales s WHERE s.account = i.account AND s.id = i.purchase_order_id) AS TEXT)
        AS currency
FROM installment_plans i
JOIN sync_accounts a ON a.account = i.account
LEFT JOIN installment_charges c ON c.account = i.account AND c.installment_plan_id = i.id AND c.deleted_at IS NULL
WHERE i.deleted_at IS NULL AND coalesce(i.status, '') NOT IN ('settled', 'cancelled', 'canceled')
    AND (c.id IS NULL OR c.status = 'open' OR (c.is_future AND coalesce(c.status, '') <> 'paid'))
