-- One row each time that a sale's money moved. A later refund is a new row on its own day, so a past month never
-- changes. Each partial refund is a row. A request for a refund and an open dispute move nothing.
--
-- account: The account's name in the settings.
-- sale_id: The sale's id on the platform.
-- movement: `sale`, `refund`, `chargeback`, or `reversal` when the money came again, as after a dispute that was won.
-- movement_date: The platform's day of it, in the business time zone. A sale moves on the day that it is paid.
-- amount: The account's own net, negative when it went back. Null if the net is not known, as for a partial refund
--   of which the platform states only what the buyer got.
-- currency: ISO currency of `amount`.
-- product_id: The product's id on the platform.
-- payment_method: `credit_card`, `pix` or `boleto`.
-- sale_key: The row of `bi_sales`.
-- product_name: As in `bi_sales`.
-- is_duplicate: As in `bi_sales`. Every row's amount counts, but count only the rows where this is false.
-- gross_amount: What the buyer paid, negative when they got it back. Null if it is not known, or `is_duplicate` is true.
-- gross_currency: ISO currency of `gross_amount`.
-- is_partial: True for a refund that leaves a part of the sale paid, and for its reversal. To count the sales that went
--   back, leave these rows out.
-- moved_at: The platform's time of it, in UTC.

{% macro rest(gross, moved_at, is_partial="FALSE", currency="s.charge_currency") -%}
    s.currency, s.product_id, CAST(nullif(trim(s.payment_method), '') AS TEXT) AS payment_method,
    CAST(s.account || ':' || s.id AS TEXT) AS sale_key, {{ product_name("s") }} AS product_name,
    CAST({{ is_duplicate("s") }} AS {{ boolean }}) AS is_duplicate,
    {{ units("CASE WHEN NOT %s THEN %s END" % (is_duplicate("s"), gross)) }} AS gross_amount,
    CAST({{ currency }} AS TEXT) AS gross_currency, CAST({{ is_partial }} AS {{ boolean }}) AS is_partial,
    CAST({{ moved_at }} AS {{ timestamp }}) AS moved_at
{%- endmacro -%}
{% set sign = "CASE WHEN r.movement = 'reversal' THEN 1 ELSE -1 END" -%}
{#- A refund is partial unless it and those before it add up to the charge. -#}
{% set leaves_a_part = "coalesce((
    SELECT sum(e.amount_cents) FROM sale_refunds e
    WHERE e.account = f.account AND e.sale_id = f.sale_id AND (e.moved_at, e.id) <= (f.moved_at, f.id)
        AND (e.reversed_at IS NULL OR e.reversed_at > f.moved_at)
) < s.charge_amount_cents, TRUE)" -%}

SELECT s.account, s.id AS sale_id, CAST('sale' AS TEXT) AS movement, s.paid_date AS movement_date,
    {{ units("s.net_amount_cents") }} AS amount,
    {{ rest("s.charge_amount_cents", "coalesce(s.approved_date, s.created_at)") }}
FROM sales s WHERE s.deleted_at IS NULL AND s.paid_date IS NOT NULL
UNION ALL
SELECT s.account, s.id, CAST(r.movement AS TEXT), r.movement_date,
    {{ units(sign ~ " * CASE WHEN r.gross_cents IS NULL THEN s.net_amount_cents ELSE r.net_cents END") }},
    {{ rest(sign ~ " * coalesce(r.gross_cents, s.charge_amount_cents)", "r.moved_at") }}
FROM sale_returns r CROSS JOIN sales s
WHERE s.account = r.account AND s.id = r.sale_id AND r.deleted_at IS NULL AND s.deleted_at IS NULL
    AND coalesce(r.gross_cents, 1) <> 0
{% for movement, day, time, minus in (("refund", "refund_date", "moved_at", "-"), ("reversal", "reversal_date", "reversed_at", "")) -%}
UNION ALL
SELECT s.account, s.id, CAST('{{ movement }}' AS TEXT), f.{{ day }},
    {{ units(minus ~ "f.net_cents") }},
    {{ rest(minus ~ "f.amount_cents", "f." ~ time, leaves_a_part, "coalesce(f.currency, s.charge_currency)") }}
FROM sale_refunds f CROSS JOIN sales s
WHERE s.account = f.account AND s.id = f.sale_id AND f.{{ day }} IS NOT NULL AND f.deleted_at IS NULL
    AND s.deleted_at IS NULL AND s.paid_date IS NOT NULL
{% endfor %}
