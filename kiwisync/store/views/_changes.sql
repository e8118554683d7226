{#- These macros read the changes of any catalogue table from its history. `catalogue` (files.py) has the tables and their
    columns, so a new one needs no line here. Its kind is then the table's name, and its items go by their `name`. -#}

{% set kinds = {
    "products": "product", "links": "link", "bumps": "bump", "offers": "offer", "subscriptions": "plan",
    "event_batches": "batch", "event_settings": "event", "revenue_partners": "partner", "shipping_options": "shipping",
    "prices": "price", "price_tiers": "price", "variants": "variant", "custom_fields": "field",
} %}

{#- These name an item, whose row has the alias `r`. Its product's has the alias `p`. -#}
{% set names = {
    "links": "coalesce(nullif(r.custom_name, ''), r.url)",
    "bumps": "coalesce((SELECT x.name FROM products x WHERE x.account = r.account AND x.id = r.link_product_id),
        r.link_custom_name)",
    "event_settings": "p.name",
    "revenue_partners": "r.partner_account_id",
    "custom_fields": "coalesce(r.label, r.key)",
    "price_tiers": "coalesce((SELECT x.name || ', ' FROM prices x
        WHERE x.account = r.account AND x.product_id = r.product_id AND x.id = r.price_id), '') || 'tier ' || r.position",
} %}

{#- These columns are counters, personal data, or copies of a column whose change has its own row. -#}
{% set never_shown = {
    "links": ["url"],
    "bumps": ["link_custom_name", "link_status", "link_is_sales_page"],
    "offers": ["currency"],
    "shipping_options": ["currency"],
    "event_batches": ["currency", "available_tickets", "issued_tickets", "sold_tickets"],
    "subscriptions": ["currency", "billing_interval", "billing_interval_count"],
    "revenue_partners": ["legal_name", "document_id"],
    "prices": ["billing_interval"],
    "price_tiers": ["currency"],
} %}

{% macro is_variant(price) -%}
    EXISTS (SELECT 1 FROM variants v WHERE {{ same_item("variants", "v", price) }})
{%- endmacro %}

{#- These columns are copies on some platforms only. `o` is the old version, and `n` the new one. -#}
{% set same_trial_days = "NOT " ~ differs("o.trial_days", "n.trial_days") %}
{% set shown_if = {
    "products.price_cents": "n.platform = 'kiwify'",
    "products.currency": "n.platform = 'kiwify'",
    "prices.name": "NOT " ~ is_variant("n"),
    "prices.active": "NOT " ~ is_variant("n"),
    "prices.trial_interval": same_trial_days,
    "prices.trial_interval_count": same_trial_days,
    "custom_fields.label_translations": "NOT " ~ differs("o.label", "n.label"),
} %}

{#- Write a value as the same text on both databases. They write JSON differently, so that gives null. -#}
{% macro as_text(value, kind) -%}
    {% if value.endswith("_cents") and postgres -%}
        CAST(round({{ value }} / 100.0, 2) AS TEXT)
    {%- elif value.endswith("_cents") -%}
        CASE WHEN {{ value }} IS NOT NULL THEN printf('%.2f', {{ value }} / 100.0) END
    {%- elif kind in ("decimal", "float") and postgres -%}
        CAST(CAST(CAST({{ value }} AS DOUBLE PRECISION) AS NUMERIC) AS TEXT)
    {%- elif kind in ("decimal", "float") -%}
        CASE WHEN {{ value }} IS NOT NULL THEN printf('%.15g', {{ value }}) END
    {%- elif kind == "timestamp" and postgres -%}
        to_char({{ value }} AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"')
    {%- elif kind == "timestamp" -%}
        strftime('%Y-%m-%dT%H:%M:%SZ', {{ value }})
    {%- elif kind == "boolean" -%}
        CASE WHEN {{ value }} THEN 'true' WHEN NOT {{ value }} THEN 'false' END
    {%- elif kind == "json" -%}
        NULL
    {%- else -%}
        CAST({{ value }} AS TEXT){{ ' COLLATE "default"' if postgres }}
    {%- endif %}
{%- endmacro %}

{% macro keys(table, row) -%}
    {{ row }}.account, {{ row }}.{{ "id" if table == "products" else "product_id" }} AS product_id, {{ row }}.id
{%- endmacro %}

{#- Select one row for each column that differs between a version and the next. -#}
{% macro edits(table) -%}
    {% set columns = catalogue[table] | reject("in", ["created_at", "updated_at"] + never_shown.get(table, [])) | list -%}
    SELECT {{ keys(table, "o") }}, o.valid_to AS changed_at, 'changed' AS action, f.field,
        {% for row, age in [("o", "old"), ("n", "new")] -%}
        CASE f.place
            {%- for column in columns %}
            WHEN {{ loop.index }} THEN {{ as_text(row ~ "." ~ column, catalogue[table][column]) }}
            {%- endfor %}
        END AS {{ age }}_value,
        CASE WHEN f.is_money THEN {{ row ~ ".currency" if "currency" in catalogue[table] else "NULL" }} END
            AS {{ age }}_currency{{ "," if loop.first }}
        {% endfor -%}
    FROM {{ table }}_history o
    JOIN {{ table }}_history n ON {{ same_item(table, "n", "o") }} AND n.valid_from = o.valid_to
        AND {{ differs("o." ~ columns | join(", o."), "n." ~ columns | join(", n.")) }}
    CROSS JOIN (
        SELECT column1 AS place, column2 AS field, column3 AS is_money FROM (VALUES
            {%- for column in columns %}
            ({{ loop.index }}, '{{ "price" if column == "amount_cents" else column.removesuffix("_cents") }}',
                {{- " TRUE" if column.endswith("_cents") else " FALSE" }}){{ "," if not loop.last }}
            {%- endfor %}
        ) AS listed
    ) AS f
    WHERE CASE f.place
        {%- for column in columns %}
        WHEN {{ loop.index }} THEN {{ differs("o." ~ column, "n." ~ column) }}
            {%- if table ~ "." ~ column in shown_if %} AND {{ shown_if[table ~ "." ~ column] }}{% endif %}
        {%- endfor %}
    END
{%- endmacro %}

{#- Tell whether an item's owner was there both before and after the time of `m`, and so neither came nor went then. -#}
{% macro stayed(history, owner) -%}
    EXISTS (SELECT 1 FROM {{ history }} h WHERE h.account = m.account AND {{ owner }}
        AND h.valid_from < m.changed_at AND (h.valid_to IS NULL OR h.valid_to >= m.changed_at))
    AND EXISTS (SELECT 1 FROM {{ history }} h WHERE h.account = m.account AND {{ owner }}
        AND h.valid_from <= m.changed_at AND (h.valid_to IS NULL OR h.valid_to > m.changed_at))
{%- endmacro %}

{#- Select the additions, removals and returns. A version that none follows at once was removed, and the next one after
    it, if there is one, is a return. -#}
{% macro comings_and_goings(table) -%}
    SELECT m.*, NULL, NULL, NULL, NULL, NULL FROM (
        SELECT {{ keys(table, "r") }}, r.first_seen_at AS changed_at, 'added' AS action
        FROM {{ table }} r JOIN first_loads l ON l.account = r.account AND r.first_seen_at > l.ended_at
        UNION ALL
        SELECT {{ keys(table, "o") }},
            CASE x.action WHEN 'removed' THEN o.valid_to ELSE (
                SELECT min(n.valid_from) FROM {{ table }}_history n
                WHERE {{ same_item(table, "n", "o") }} AND n.valid_from > o.valid_to
            ) END, x.action
        FROM {{ table }}_history o CROSS JOIN (SELECT 'removed' AS action UNION ALL SELECT 'restored') AS x
        WHERE o.valid_to IS NOT NULL AND NOT EXISTS (
            SELECT 1 FROM {{ table }}_history n WHERE {{ same_item(table, "n", "o") }} AND n.valid_from = o.valid_to
        )
    ) AS m
    WHERE m.changed_at IS NOT NULL
    {%- if table == "price_tiers" %} AND {{ stayed("prices_history", "h.product_id = m.product_id
        AND h.id = (SELECT t.price_id FROM price_tiers t WHERE " ~ same_item(table, "t", "m") ~ ")") }}
    {%- elif table != "products" %} AND {{ stayed("products_history", "h.id = m.product_id") }}
    {%- endif %}
    {%- if table == "prices" %} AND NOT {{ is_variant("m") }}{% endif %}
{%- endmacro %}

{% macro of(table) -%}
    SELECT c.*, p.name AS product_name,
        {{ "CASE WHEN %s THEN 'variant' ELSE 'price' END" % is_variant("c") if table == "prices"
            else "'%s'" % kinds.get(table, table) }} AS kind,
        CAST({{ names.get(table, "r.name" if "name" in catalogue[table] else "NULL") }} AS TEXT)
            {{- ' COLLATE "default"' if postgres }} AS item_name
    FROM ({{ edits(table) }} UNION ALL {{ comings_and_goings(table) }}) AS c
    JOIN {{ table }} r ON {{ same_item(table, "r", "c") }}
    JOIN products p ON p.account = c.account AND p.id = c.product_id
{%- endmacro %}
