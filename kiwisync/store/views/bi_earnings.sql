-- One row for what an affiliate or a co-producer gets of one sale that has been paid. A sale that two accounts hold is
-- here once, and the share of the account that counts it is left out. To add up what was earned, sum `earned`.
--
-- account: The account's name in the settings.
-- sale_id: The sale's id on the platform.
-- sale_key: The row of `bi_sales`.
-- role: `affiliate` or `partner`.
-- payee_key: The receiver's pseudonym, which is the same for one document, e-mail or account id. `sale_splits` has
--   their name beside it. Null if the sale does not say who it is.
-- outcome: As in `bi_sales`. A share is earned while this is `paid`, `refund_requested` or `disputed`.
-- sale_date: The day on which the sale was ordered, in the business time zone.
-- paid_date: The day on which it was paid.
-- product_id: The product's id on the platform.
-- product_name: As in `bi_sales`.
-- amount: The receiver's share, also if it has gone back since. Null if it is not known.
-- net_amount: The account's own share of that sale. It repeats on each of the sale's rows.
-- currency: ISO currency of the amounts.
-- earned: `amount` if `outcome` is `paid`, `refund_requested` or `disputed`, and otherwise 0. A commission goes back
--   with a whole refund, but not with the request for one. What a partial refund takes from it is not known.

{% import "_splits.sql" as splits -%}
SELECT
    b.account, b.id AS sale_id, b.sale_key, x.role, x.payee_key, b.outcome, b.sale_date, b.paid_date,
    b.product_id, b.product_name, {{ units("x.amount_cents") }} AS amount, b.net_amount, b.currency,
    {{ units("CASE WHEN b.outcome IN ('paid', 'refund_requested', 'disputed') THEN x.amount_cents ELSE 0 END") }} AS earned
FROM bi_sales b CROSS JOIN sale_splits x CROSS JOIN sales s
WHERE x.account = b.account AND x.sale_id = b.id AND x.deleted_at IS NULL AND s.account = b.account AND s.id = b.id
    AND b.paid_date IS NOT NULL AND NOT b.is_duplicate AND {{ splits.is_theirs() }}
