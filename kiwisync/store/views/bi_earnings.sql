-- One row for what an affiliate or a co-producer gets of one sale that has been paid. A sale that two accounts hold is
-- here once.
--
-- account: The account's name in the settings.
-- sale_id: The sale's id on the platform.
-- sale_key: The row of `bi_sales`.
-- role: `affiliate` or `partner`.
-- payee_key: The receiver's pseudonym. `sale_splits` has their name beside it. Null if the sale does not say who it is.
-- outcome: As in `bi_sales`. Only `paid` is earned; the money of the others has gone back, or may.
-- sale_date: The day on which the sale was ordered, in the business time zone.
-- paid_date: The day on which it was paid.
-- product_id: The product's id on the platform.
-- product_name: As in `bi_sales`.
-- amount: What the receiver gets. Null if it is not known.
-- net_amount: The account's own share of that sale. It repeats on each of the sale's rows.
-- currency: ISO currency of both amounts.

SELECT
    s.account, s.id AS sale_id, s.sale_key, x.role, x.payee_key, s.outcome, s.sale_date, s.paid_date,
    s.product_id, s.product_name, {{ units("x.amount_cents") }} AS amount, s.net_amount, s.currency
FROM bi_sales s CROSS JOIN sale_splits x
WHERE x.account = s.account AND x.sale_id = s.id AND x.deleted_at IS NULL
    AND s.paid_date IS NOT NULL AND NOT s.is_duplicate
