{#- This query says where the money of a period's paid sales went, in cents. It gives a row of `totals` for each
    currency, over the sales that the account produced, and a row for each `affiliate`. A sale whose money has gone
    back is left out, because its fee and commissions went back with it.

    Its figures equal sums over `bi_sales` and `bi_earnings`. Those views look up a sale's splits once for each column
    that needs them, whereas this query does so once in all. -#}
{% import "_splits.sql" as splits -%}
{% set of_a_sale = "id, currency, charge_currency, fee_currency, charge_amount_cents, fee_cents, net_amount_cents,
    sale_type, confirmed, store_id, exported" -%}
{% macro share(role) -%}
    {{ splits.share("CASE WHEN role = '%s' THEN 1 END" % role, "CASE WHEN role = '%s' THEN cents END" % role) }}
{%- endmacro -%}

WITH sold AS MATERIALIZED (
    SELECT {% for name in of_a_sale.split(",") %}s.{{ name | trim }}, {% endfor %}x.role, x.payee_key, x.amount_cents AS cents
    FROM sales s LEFT JOIN sale_splits x ON x.account = s.account AND x.sale_id = s.id AND x.deleted_at IS NULL
        AND {{ splits.is_theirs() }}
    WHERE s.account = :account AND s.paid_date BETWEEN :first AND :last AND s.deleted_at IS NULL
        AND s.status IN {{ paid }} AND NOT {{ is_duplicate("s") }}
), by_sale AS (
    SELECT currency, charge_amount_cents AS charged, fee_cents AS fees, net_amount_cents AS net,
        {{ share("affiliate") }} AS affiliates,
        {{ share("partner") }} AS partners
    FROM sold s WHERE charge_currency = currency AND coalesce(fee_currency, currency) = currency AND {{ splits.is_producer() }}
    GROUP BY {{ of_a_sale }}
)
SELECT 'totals' AS kind, currency, NULL AS payee, count(*) AS number, sum(affiliates) AS affiliates,
    sum(charged) AS charged, sum(fees) AS fees, sum(partners) AS partners, sum(net) AS net
FROM by_sale WHERE charged + fees + affiliates + partners + net IS NOT NULL GROUP BY currency
UNION ALL
SELECT 'affiliate', currency, payee_key, count(*), sum(cents), NULL, NULL, NULL, NULL
FROM sold WHERE role = 'affiliate' GROUP BY currency, payee_key
