-- One row each time that a sale's money moved. A later refund is a new row on its own day, so a past month never
-- changes. A request for a refund moves nothing.
--
-- account: The account's name in the settings.
-- sale_id: The sale's id on the platform.
-- movement: `sale`, `refund`, `chargeback`, or `reversal` when the money came again, as after a dispute that was won.
-- movement_date: The platform's day of it, in the business time zone. A sale moves on the day that it is paid.
-- amount: The account's own net, negative when it went back. Null if the net is not known.
-- currency: ISO currency of `amount`.
-- product_id: The product's id on the platform.
-- payment_method: `credit_card`, `pix` or `boleto`.
-- sale_key: The row of `bi_sales`.
-- product_name: As in `bi_sales`.
-- is_duplicate: As in `bi_sales`. Every row's amount counts, but count only the rows where this is false.

{% macro rest() -%}
    s.currency, s.product_id, CAST(nullif(trim(s.payment_method), '') AS TEXT) AS payment_method,
    CAST(s.account || ':' || s.id AS TEXT) AS sale_key, {{ product_name("s") }} AS product_name,
    CAST({{ is_duplicate("s") }} AS {{ boolean }}) AS is_duplicate
{%- endmacro -%}

SELECT s.account, s.id AS sale_id, CAST('sale' AS TEXT) AS movement, s.paid_date AS movement_date,
    {{ units("s.net_amount_cents") }} AS amount,
    {{ rest() }}
FROM sales s WHERE s.deleted_at IS NULL AND s.paid_date IS NOT NULL
UNION ALL
SELECT s.account, s.id, CAST(r.movement AS TEXT), r.movement_date,
    {{ units("CASE WHEN r.movement = 'reversal' THEN s.net_amount_cents ELSE -s.net_amount_cents END") }},
    {{ rest() }}
FROM sale_returns r CROSS JOIN sales s
WHERE s.account = r.account AND s.id = r.sale_id AND r.deleted_at IS NULL AND s.deleted_at IS NULL
