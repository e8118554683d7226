{#- These macros tell which checkout a sale belongs to, and whose it is. Nothing of this is stored, so it cannot depend on
    the order in which the sales came. Each argument is the alias of a row of `sales`, unless it says otherwise. -#}

{#- Give the id in a row of `sync_erasures`, or null if that row is not about a record of `table`. -#}
{% macro erased_id(erasure, table) -%}
    CASE WHEN substr({{ erasure }}.key, 1, {{ table | length + 1 }}) = '{{ table }}:'
        THEN substr({{ erasure }}.key, {{ table | length + 2 }}) END
{%- endmacro %}

{#- Given a forgotten buyer's `row` of `table`, find their rows of `other_table` in the same account, as `other`. This goes
    after FROM, and ends in a WHERE that may be extended. -#}
{% macro records_of_forgotten(table, row, other_table, other) -%}
    sync_erasures own CROSS JOIN sync_erasures theirs CROSS JOIN {{ other_table }} {{ other }}
    WHERE {{ row }}.customer_key IS NULL AND own.key = '{{ table }}:' || {{ row }}.id AND theirs.buyer = own.buyer
        AND {{ other }}.account = {{ row }}.account AND {{ other }}.id = {{ erased_id("theirs", other_table) }}
{%- endmacro %}

{#- A forgotten buyer is named after one of their sales, because their pseudonym could be matched with an e-mail. -#}
{% macro buyer_key(sale) -%}
    CAST(coalesce({{ sale }}.customer_key, (
        SELECT 'forgotten:' || min({{ erased_id("theirs", "sales") }}{{ ' COLLATE "C"' if postgres }})
        FROM sync_erasures own JOIN sync_erasures theirs ON theirs.buyer = own.buyer
        WHERE own.key = 'sales:' || {{ sale }}.id
    ){{ ' COLLATE "default"' if postgres }}) AS TEXT)
{%- endmacro %}

{#- Tell whether the buyer went through a checkout for this sale, as they do not for a later charge of what they have. -#}
{% macro is_bought(sale) -%}
    (coalesce({{ sale }}.installment_number, 1) <= 1 AND NOT EXISTS (
        SELECT 1 FROM sync_subscription_charges charge
        WHERE charge.account = {{ sale }}.account AND charge.sale_id = {{ sale }}.id
            AND charge.kind IN ('renewal', 'plan_change')
    ))
{%- endmacro %}

{% macro has_parent(sale) -%}
    ({{ sale }}.parent_order_id IS NOT NULL AND ({{ sale }}.type = 'bump' OR {{ sale }}.is_one_click))
{%- endmacro %}

{#- Follow a sale's parents to the first order. One upsell may follow another, and the limit on steps ends a circle. -#}
{% macro first_parent(sale) -%}
    CASE WHEN {{ sale }}.type = 'bump' THEN {{ sale }}.parent_order_id ELSE (
        WITH RECURSIVE parents (id, step) AS (
            SELECT {{ sale }}.parent_order_id, 1
            UNION ALL
            SELECT parent.parent_order_id, parents.step + 1 FROM parents CROSS JOIN sales parent
            WHERE parent.account = {{ sale }}.account AND parent.id = parents.id AND {{ has_parent("parent") }}
                AND parents.step < 20
        )
        SELECT id FROM parents ORDER BY step DESC LIMIT 1
    ) END
{%- endmacro %}

{#- Select from the buyer's orders, as `o`, of the given minutes up to this sale. Each part has an index of its own. -#}
{% macro recent_orders(sale, minutes, columns, condition="TRUE") -%}
    {% set recent = "o.deleted_at IS NULL AND o.created_at BETWEEN %s AND %s.created_at AND %s"
        % (minutes_later(sale ~ ".created_at", -minutes), sale, condition) -%}
    {% for indexed in ("o.paid_date IS NOT NULL", "o.paid_date IS NULL AND NOT o.confirmed") -%}
        SELECT {{ columns }} FROM sales o
        -- No index fits the account in this form, which leaves the planner only the index by buyer.
        WHERE o.customer_key = {{ sale }}.customer_key AND o.account || '' = {{ sale }}.account
            AND {{ indexed }} AND {{ recent }}
        UNION ALL
    {% endfor -%}
    SELECT {{ columns }} FROM {{ records_of_forgotten("sales", sale, "sales", "o") }}
        AND (o.paid_date IS NOT NULL OR NOT o.confirmed) AND {{ recent }}
{%- endmacro %}

{#- Find the checkout of a sale by time. The buyer's first order opens one, and so does the first order that comes more
    than 10 minutes after that. Any longer pause starts the count afresh, so it is enough to look back one day. -#}
{% macro first_in_time(sale) -%}
    (
        WITH RECURSIVE orders AS (
            {{ recent_orders(sale, 24 * 60, "o.id, o.account, o.created_at, o.type, o.is_one_click, o.parent_order_id,
                o.product_base_price_cents", is_bought("o")) }}
        ),
        openings (opened_at) AS (
            SELECT min(created_at) FROM orders
            UNION ALL
            SELECT (SELECT min(created_at) FROM orders WHERE created_at > {{ minutes_later("opened_at", 10) }})
            FROM openings WHERE opened_at IS NOT NULL
        )
        SELECT CASE WHEN {{ has_parent("opener") }} THEN {{ first_parent("opener") }} ELSE opener.id END
        FROM orders opener WHERE opener.created_at = (SELECT max(opened_at) FROM openings)
        ORDER BY coalesce(opener.product_base_price_cents, 0) DESC, opener.id{{ ' COLLATE "C"' if postgres }} LIMIT 1
    )
{%- endmacro %}

{#- Only the API names a parent. Most other sales have no order just before them, and are spared the search by time. -#}
{% macro checkout_key(sale) -%}
    CAST(coalesce(CASE
        WHEN {{ sale }}.checkout_id IS NOT NULL THEN CASE WHEN {{ is_bought(sale) }} THEN {{ sale }}.checkout_id END
        WHEN {{ has_parent(sale) }} THEN CASE WHEN {{ is_bought(sale) }} THEN {{ first_parent(sale) }} END
        WHEN {{ sale }}.confirmed THEN NULL
        WHEN EXISTS ({{ recent_orders(sale, 10, "1", "o.id <> %s.id" % sale) }})
            THEN CASE WHEN {{ is_bought(sale) }} THEN {{ first_in_time(sale) }} END
    END, {{ sale }}.id) AS TEXT)
{%- endmacro %}
