{#- These macros list what gives a buyer access, or once did. Each query starts from a table that is indexed by e-mail
    address, and SQLite keeps the order of a CROSS JOIN, so a lookup reads only that buyer's rows. All of them select
    the same columns. -#}

{% set retry_days = 5 %}

{#- The indexes by e-mail address are on exactly this expression. -#}
{% macro email(row) %}CAST(lower(trim({{ row }}.email)) AS TEXT){% endmacro %}

{% macro has_email(row) %}({{ row }}.deleted_at IS NULL AND {{ row }}.email LIKE '%@%'){% endmacro %}

{#- Give the time at which a business day ends. `account` is the alias of a row of `sync_accounts`. -#}
{% macro end_of_day(day, account) -%}
    {% set minutes = "(1440 - coalesce(%s.utc_offset_minutes, 0))" % account -%}
    {% if postgres -%}
        ((CAST({{ day }} AS TIMESTAMP) + {{ minutes }} * INTERVAL '1 minute') AT TIME ZONE 'UTC')
    {%- else -%}
        strftime('%Y-%m-%d %H:%M:%f000', {{ day }}, {{ minutes }} || ' minutes')
    {%- endif %}
{%- endmacro %}

{% set join_price = "LEFT JOIN prices price ON price.account = i.account AND price.product_id = i.product_id
    AND price.id = i.price_id" %}

{#- This tells whether a line `i` was bought once, and so outlasts a subscription in the same order. -#}
{% set is_one_off = "(CASE WHEN price.id IS NULL THEN coalesce(i.is_bump, FALSE) ELSE price.billing_interval IS NULL END)" %}

{#- Give the reason of a sale `s` that no longer stands, or else null. -#}
{% macro loss() -%}
    CASE
        WHEN s.status IN {{ returned }} THEN s.status
        WHEN s.status = 'canceled' THEN 'refunded'
        WHEN s.status IN {{ paid }} OR s.status IN {{ contested }} OR s.status = 'disputed' THEN NULL
        ELSE 'lapsed'
    END
{%- endmacro %}

{% macro lost_at() -%}
    coalesce((
        SELECT max(r.moved_at) FROM sale_returns r WHERE r.account = s.account AND r.sale_id = s.id AND r.deleted_at IS NULL
    ), s.updated_at, s.created_at)
{%- endmacro %}

{% macro is_paid_by_buyer() -%}
    s.account = b.account AND s.id = b.sale_id AND {{ has_email("b") }}
        AND s.deleted_at IS NULL AND s.paid_date IS NOT NULL
        AND lower(coalesce(s.sale_type, '')) NOT IN ('affiliate', 'afiliado')
{%- endmacro %}

{#- Select each paid sale, or each of its lines. A recurring charge that belongs to no known subscription, as when it
    has only just come, gives access for as long as a late one would. -#}
{% macro purchases() -%}
    {% set is_line = "(i.product_id IS NOT NULL OR i.name <> coalesce(s.product_name, ''))" -%}
    {% set paid_at = "coalesce(s.approved_date, s.created_at)" -%}
    {% set grace_end = days_later(paid_at, retry_days) -%}
    {% set recurs -%}
        (CASE WHEN {{ is_one_off }} THEN FALSE ELSE
            coalesce(c.sale_id, s.plan_id, s.subscription_id) IS NOT NULL
                OR (s.id LIKE 'export-%' AND coalesce(p.payment_type, '') IN ('recurring', 'subscription'))
        END)
    {%- endset -%}
    SELECT s.account, {{ email("b") }} AS email,
        CASE WHEN {{ is_line }} THEN i.product_id ELSE s.product_id END AS product_id,
        CASE WHEN {{ is_line }} THEN i.name ELSE s.product_name END AS product_name,
        CASE WHEN {{ recurs }} THEN s.plan_id END AS plan_id,
        CASE WHEN coalesce(i.product_id = s.product_id, TRUE) THEN s.offer_id END AS offer_id,
        s.id AS sale_id,
        coalesce({{ loss() }}, CASE
            WHEN NOT {{ recurs }} THEN 'purchase' WHEN {{ grace_end }} > {{ now() }} THEN 'subscription' ELSE 'lapsed'
        END) AS reason,
        CASE WHEN {{ loss() }} IS NOT NULL THEN {{ lost_at() }} WHEN {{ recurs }} THEN {{ grace_end }} END AS ends_at,
        {{ paid_at }} AS ordered_at
    FROM buyers b CROSS JOIN sales s
    LEFT JOIN sale_items i ON i.account = s.account AND i.sale_id = s.id AND i.deleted_at IS NULL
    {{ join_price }}
    LEFT JOIN products p ON p.account = s.account AND p.id = s.product_id
    LEFT JOIN sync_subscription_charges c ON c.account = s.account AND c.sale_id = s.id
    WHERE {{ is_paid_by_buyer() }} AND s.scheduled_installment_id IS NULL
        AND (c.sale_id IS NULL OR (i.product_id <> s.product_id AND {{ is_one_off }}))
{%- endmacro %}

{#- Select the last paid instalment of each schedule. The list of plans may be missing, or older than the sale. -#}
{% macro instalments() -%}
    {% set status = "coalesce(p.status, s.scheduled_installment_status, '')" -%}
    {% set number = "coalesce(s.installment_number, 1)" -%}
    {% set due_day -%}
        coalesce((
            SELECT min(c.due_date) FROM installment_charges c
            WHERE c.account = p.account AND c.installment_plan_id = p.id AND c.deleted_at IS NULL
                AND c.installment_number > {{ number }} AND coalesce(c.status, '') <> 'paid'
        ), CASE WHEN p.installments_paid >= {{ number }} THEN p.next_charge_date END, s.installment_next_charge_date)
    {%- endset -%}
    {% set grace_end = days_later("due_at", retry_days) -%}
    SELECT account, email, product_id, product_name, NULL, offer_id, sale_id,
        coalesce(loss, CASE
            WHEN is_settled THEN 'purchase'
            WHEN is_stopped THEN 'canceled'
            WHEN {{ grace_end }} < complete_until OR (due_at IS NULL AND is_shut_out) THEN 'lapsed'
            WHEN due_at < complete_until OR (due_at IS NULL AND is_overdue) THEN 'late'
            ELSE 'purchase'
        END),
        CASE
            WHEN loss IS NOT NULL THEN lost_at
            WHEN is_settled THEN NULL
            WHEN is_stopped THEN coalesce(due_at, ordered_at)
            WHEN due_at < complete_until THEN {{ grace_end }}
        END,
        ordered_at
    FROM (
        SELECT s.account, {{ email("b") }} AS email, s.product_id, s.product_name, s.offer_id, s.id AS sale_id,
            coalesce(s.approved_date, s.created_at) AS ordered_at, {{ loss() }} AS loss, {{ lost_at() }} AS lost_at,
            {{ status }} = 'settled' OR {{ number }} >= s.installment_quantity AS is_settled,
            {{ status }} IN ('cancelled', 'canceled') AS is_stopped,
            {{ status }} = 'overdue' AS is_overdue,
            NOT coalesce(p.has_access, s.installment_has_access) AS is_shut_out,
            CASE WHEN {{ status }} <> 'paused' THEN {{ end_of_day(due_day, "a") }} END AS due_at,
            (SELECT {{ stored_time("k.value") }} FROM sync_state k WHERE k.account = s.account AND k.name = 'sales:as_of')
                AS complete_until
        FROM buyers b CROSS JOIN sales s CROSS JOIN sync_accounts a
        LEFT JOIN installment_plans p ON p.account = s.account AND p.id = s.scheduled_installment_id AND p.deleted_at IS NULL
        WHERE {{ is_paid_by_buyer() }} AND a.account = s.account AND s.scheduled_installment_id IS NOT NULL
            AND NOT EXISTS (
                SELECT 1 FROM sales later
                WHERE later.customer_key = s.customer_key AND later.deleted_at IS NULL AND later.paid_date IS NOT NULL
                    -- No index fits the account in this form, which leaves the planner only the index by buyer.
                    AND later.account || '' = s.account AND later.scheduled_installment_id = s.scheduled_installment_id
                    AND later.installment_number > {{ number }}
            )
    ) AS schedules
{%- endmacro %}

{#- Select each subscription with the addresses that its sources give, and how far each source is trusted, from 0. -#}
{% macro subscribers() -%}
    SELECT b.account, t.key, {{ email("b") }} AS email, 1 AS source
    FROM buyers b CROSS JOIN sync_subscription_charges c CROSS JOIN sync_subscriptions t
    WHERE {{ has_email("b") }} AND c.account = b.account AND c.sale_id = b.sale_id
        AND t.account = c.account AND t.member = c.member AND t.last_sale_id = b.sale_id
    {% for table, source in (("listed_subscriptions", 0), ("customer_subscriptions", 2), ("exported_subscriptions", 3)) -%}
    UNION ALL
    SELECT b.account, b.id, {{ email("b") }}, {{ source }} FROM {{ table }} b WHERE {{ has_email("b") }}
    {% endfor %}
{%- endmacro %}

{#- Select each subscription, and the other products that recur on its latest order. One address holds it: the first
    found in the platform's list, the latest order, the deliveries or the export. -#}
{% macro subscriptions() -%}
    {% set is_ending = "listed.cancel_at IS NOT NULL AND t.access_reason IN ('subscription', 'trial')
        AND coalesce(listed.cancel_at <= %s, TRUE)" % days_later("t.access_until", retry_days) -%}
    SELECT t.account, who.email,
        CASE WHEN i.product_id <> t.product_id THEN i.product_id ELSE t.product_id END,
        CASE WHEN i.product_id <> t.product_id THEN i.name ELSE t.product_name END,
        t.plan_id, s.offer_id, s.id,
        CASE WHEN {{ is_ending }} THEN 'canceled' ELSE t.access_reason END,
        CASE WHEN {{ is_ending }} THEN listed.cancel_at ELSE t.access_until END,
        s.created_at
    FROM ({{ subscribers() }}) AS who CROSS JOIN sync_subscriptions t
    CROSS JOIN (SELECT 0 AS is_line UNION ALL SELECT 1) AS part
    LEFT JOIN sales s ON s.account = t.account AND s.id = t.last_sale_id AND s.deleted_at IS NULL
    LEFT JOIN sale_items i ON part.is_line = 1 AND i.account = s.account AND i.sale_id = s.id AND i.deleted_at IS NULL
    LEFT JOIN listed_subscriptions listed ON listed.account = t.account AND listed.id = t.subscription_id
    {{ join_price }}
    WHERE t.account = who.account AND t.key = who.key AND t.access_reason IS NOT NULL AND t.is_referred IS NOT TRUE
        AND (part.is_line = 0 OR (i.product_id <> t.product_id AND NOT {{ is_one_off }}))
        AND who.source = CASE
            WHEN {{ has_email("listed") }} THEN 0
            WHEN (SELECT {{ has_email("b") }} FROM buyers b
                WHERE b.account = t.account AND b.sale_id = t.last_sale_id AND b.id = b.sale_id) THEN 1
            WHEN (SELECT {{ has_email("b") }} FROM customer_subscriptions b
                WHERE b.account = t.account AND b.id = t.subscription_id) THEN 2
            ELSE 3
        END
{%- endmacro %}
