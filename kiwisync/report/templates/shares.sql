{#- This query says where the money that moved in a period went, in cents. A refund or a chargeback counts as its sale
    with every amount negated, because the fee and the commissions go back with it. Where only a part goes back,
    whatever of it did not come out of the net is shared among the fee and the commissions, in their proportions.

    It gives a row of `totals` for each currency, movement and `rest`, which says what is left between the charge and
    the known parts. It also gives a row for each `affiliate`.

    Its figures equal sums over `bi_sales` and `bi_earnings`. Those views look up a sale's splits once for each column
    that needs them, whereas this query does so once in all. -#}
{% import "_splits.sql" as splits -%}
{% set of_a_sale = "account, id, currency, charge_currency, fee_currency, charge_amount_cents, fee_cents, net_amount_cents,
    sale_type, confirmed, store_id, exported" -%}
{% macro share(role) -%}
    {{ splits.share("CASE WHEN role = '%s' THEN 1 END" % role, "CASE WHEN role = '%s' THEN cents END" % role) }}
{%- endmacro -%}
{% macro moved_part(cents) -%}
    CASE WHEN part_gross IS NULL THEN {{ cents }}
        WHEN part_gross = part_net THEN 0
        ELSE CAST(round(1.0 * ({{ cents }}) * (part_gross - part_net) / nullif(charge_amount_cents - net_amount_cents, 0))
            AS BIGINT) END
{%- endmacro -%}
{#- This is what `share` gives for a sale without splits. -#}
{% set no_share = "CASE WHEN fee_cents IS NOT NULL
    AND (confirmed OR store_id IS NOT NULL OR coalesce(exported, '') <> 'partial') THEN 0 END" -%}
{% macro breakdown(affiliates, partners) -%}
    SELECT currency, movement, sign, coalesce(part_gross, charge_amount_cents) AS charged,
        {{ moved_part("fee_cents") }} AS fees,
        CASE WHEN part_gross IS NULL THEN net_amount_cents ELSE part_net END AS net,
        {{ moved_part(affiliates) }} AS affiliates, {{ moved_part(partners) }} AS partners,
        {{ splits.is_producer() }} AS is_producer
    FROM moved s WHERE charge_currency = currency AND coalesce(fee_currency, currency) = currency
{%- endmacro -%}
{% macro with_splits(tables) -%}
    {% for name in of_a_sale.split(",") %}s.{{ name | trim }}, {% endfor %}x.role, x.payee_key, x.amount_cents AS cents
    FROM {{ tables }} LEFT JOIN sale_splits x ON x.account = s.account AND x.sale_id = s.id AND x.deleted_at IS NULL
        AND {{ splits.is_theirs() }}
    WHERE {{ selected }} AND s.deleted_at IS NULL AND NOT {{ is_duplicate("s") }}
{%- endmacro -%}

WITH moved AS MATERIALIZED (
    SELECT 'sale' AS movement, '' AS return_id, 1 AS sign,
        CAST(NULL AS BIGINT) AS part_gross, CAST(NULL AS BIGINT) AS part_net, {{ with_splits("sales s") }}
        AND s.paid_date BETWEEN :first AND :last
    UNION ALL
    SELECT r.movement, r.id, CASE WHEN r.movement = 'reversal' THEN 1 ELSE -1 END, r.gross_cents, r.net_cents,
        {{ with_splits("sale_returns r CROSS JOIN sales s") }}
        AND r.account = s.account AND r.sale_id = s.id AND r.deleted_at IS NULL
        AND r.movement_date BETWEEN :first AND :last AND coalesce(r.gross_cents, 1) <> 0
    {% for movement, sign, day in (("refund", -1, "refund_date"), ("reversal", 1, "reversal_date")) %}
    UNION ALL
    SELECT '{{ movement }}', 'listed ' || f.id, {{ sign }}, f.amount_cents, f.net_cents,
        {{ with_splits("sale_refunds f CROSS JOIN sales s") }}
        AND f.account = s.account AND f.sale_id = s.id AND f.deleted_at IS NULL AND s.paid_date IS NOT NULL
        AND f.{{ day }} BETWEEN :first AND :last AND f.amount_cents IS NOT NULL
    {% endfor %}
), by_movement AS (
    {#- Most sales have no split, and so one row, which spares them the grouping. #}
    {{ breakdown(no_share, no_share) }} AND role IS NULL
    UNION ALL
    {{ breakdown(share("affiliate"), share("partner")) }} AND role IS NOT NULL
    GROUP BY {{ of_a_sale }}, movement, return_id, sign, part_gross, part_net
)
SELECT 'totals' AS kind, currency, movement,
    CASE WHEN NOT is_producer THEN 'producer' WHEN affiliates + partners IS NULL THEN 'unitemised' ELSE 'other' END AS rest,
    NULL AS payee, count(*) AS number, sum(sign * coalesce(affiliates, 0)) AS affiliates, sum(sign * charged) AS charged,
    sum(sign * fees) AS fees, sum(sign * coalesce(partners, 0)) AS partners, sum(sign * net) AS net
FROM by_movement WHERE charged + fees + net IS NOT NULL GROUP BY 2, 3, 4
UNION ALL
SELECT 'affiliate', currency, NULL, NULL, payee_key,
    sum(CASE WHEN coalesce(part_gross, charge_amount_cents, 0) >= coalesce(charge_amount_cents, 0) THEN sign ELSE 0 END),
    sum(sign * {{ moved_part("cents") }}), NULL, NULL, NULL, NULL
FROM moved WHERE role = 'affiliate' GROUP BY currency, payee_key
