{#- These are the queries behind the top of the report. Amounts are in cents. They follow the rules of the views, but
    read the tables, so that they look up only what they need. `selected` gives the condition for the chosen accounts
    and product, and `may_share` says whether two of those accounts are on one platform. -#}
{% import "_checkouts.sql" as checkouts -%}

{#- A sale counts once among the chosen accounts, so a co-producer that is shown alone still has its sales. -#}
{% macro counts(sale) -%}
    {{ "NOT " ~ is_duplicate(sale, among=":accounts") if may_share else "TRUE" }}
{%- endmacro %}

{#- Give 1 for what happened on an earlier period's last day, after the time at which that period is cut. -#}
{% macro after_cut(day, time, cuts) -%}
    CASE {% for n in range(cuts) %}WHEN {{ day }} = :day{{ n }} AND {{ time }} > :cut{{ n }} THEN 1 {% endfor %}ELSE 0 END
{%- endmacro %}

{% macro movements(cuts) -%}
    SELECT account, currency, day, after_cut, count(CASE WHEN counts THEN 1 END) AS sales,
        sum(net) AS net, count(*) - count(net) AS net_unknown,
        sum(CASE WHEN counts THEN gross ELSE 0 END) AS gross,
        count(CASE WHEN counts AND gross IS NULL THEN 1 END) AS gross_unknown
    FROM (
        SELECT account, currency, paid_date AS day, net_amount_cents AS net, charge_amount_cents AS gross,
            {{ after_cut("paid_date", "coalesce(approved_date, created_at)", cuts) }} AS after_cut,
            {{ counts("s") }} AS counts
        FROM sales s WHERE {{ selected("s") }} AND deleted_at IS NULL AND paid_date BETWEEN :first AND :last
        {#- This keeps each database from working out `counts` again wherever it is used. #}
        {% if may_share %}{{ "" if postgres else "LIMIT -1" }} OFFSET 0{% endif %}
    ) AS sold GROUP BY 3, 1, 2, 4
    UNION ALL
    SELECT account, currency, movement_date, {{ after_cut("movement_date", "moved_at", cuts) }}, 0,
        sum(CAST(round(amount * 100) AS BIGINT)), count(*) - count(amount),
        sum(CASE WHEN is_duplicate THEN 0 ELSE CAST(round(gross_amount * 100) AS BIGINT) END),
        {#- The view withholds a duplicate's gross, so it is unknown if the sale counts here after all. #}
        count(CASE WHEN gross_amount IS NULL THEN (
            SELECT 1 FROM sales s WHERE s.account = m.account AND s.id = m.sale_id AND {{ counts("s") }}
        ) END)
    FROM bi_money_movements m
    WHERE {{ selected("m") }} AND movement <> 'sale' AND movement_date BETWEEN :first AND :last GROUP BY 1, 2, 3, 4
{%- endmacro %}

{#- These are the checkouts of the manual's query 11 that were paid from `first` to `last`, and by the time `end`. -#}
{% macro tickets() -%}
    SELECT currency, count(CASE WHEN unknown = 0 THEN 1 END) AS number,
        sum(CASE WHEN unknown = 0 THEN cents END) AS cents, count(nullif(unknown, 0)) AS unknown
    FROM (
        SELECT {{ checkouts.checkout_key("s") }} AS checkout, charge_currency AS currency,
            sum(charge_amount_cents) AS cents, count(*) - count(charge_amount_cents) AS unknown
        FROM sales s
        WHERE {{ selected("s") }} AND deleted_at IS NULL AND paid_date BETWEEN :first AND :last
            AND (paid_date < :last OR coalesce(approved_date, created_at) <= :end)
            AND (status IN {{ paid }} OR status IN {{ contested }})
            AND {{ checkouts.is_bought("s") }} AND {{ counts("s") }}
        GROUP BY 1, 2
    ) AS each_checkout GROUP BY 1
{%- endmacro %}

{#- These Pix and boletos had been made by the time `end`, and were not yet paid, cancelled or expired. -#}
{% macro unpaid() -%}
    SELECT charge_currency AS currency, count(DISTINCT {{ checkouts.checkout_key("s") }}) AS number,
        sum(charge_amount_cents) AS cents, count(*) - count(charge_amount_cents) AS unknown
    FROM sales s
    WHERE {{ selected("s") }} AND deleted_at IS NULL AND sale_date BETWEEN :first AND :last
        AND payment_method IN ('pix', 'boleto') AND created_at <= :end
        AND CASE WHEN paid_date IS NOT NULL THEN approved_date > :end
            WHEN status = 'canceled' THEN updated_at > :end ELSE status IN {{ waiting }} END
        AND :end <= coalesce(
            CASE payment_method WHEN 'pix' THEN pix_expiration ELSE {{ days_later("boleto_expiry_date", 1) }} END,
            payment_expiration, {{ days_later("created_at", 7) }}
        )
        AND {{ counts("s") }}
    GROUP BY 1
{%- endmacro %}

{#- MRR at a month's end is the sum of these changes up to that month. A subscriber whom two of the accounts share
    counts for the one that counts their last sale. -#}
{% macro mrr_changes() -%}
    SELECT account, nullif(currency, '') AS currency, month, sum(mrr_cents) AS cents,
        sum(unpriced_subscribers) AS unknown
    FROM sync_mrr_movements m WHERE {{ selected("m") }}
    {% if may_share -%}
        AND NOT EXISTS (
            SELECT 1 FROM sync_subscriptions t CROSS JOIN sales s
            WHERE t.member = m.member AND t.account = m.account AND s.account = t.account AND s.id = t.last_sale_id
                AND NOT ({{ counts("s") }})
        )
    {%- endif %}
    GROUP BY 1, 2, 3
{%- endmacro %}
