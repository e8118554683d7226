{#- Select the periods in which some columns of a catalogue table stood still, whatever happened to its other columns.

    A period ends with a version that no version with the same values follows. It began with the first version after the
    previous period. Both are look-ups by the history's key, so that only the periods are sorted and not all versions. -#}
{% macro of(table, columns) -%}
    {% set first_version -%}
        SELECT min(h.valid_from) FROM {{ table }}_history h WHERE {{ same_item(table, "h", "e") }}
    {%- endset -%}
    SELECT account, product_id, id, {{ columns | join(", ") }}, valid_to,
        CASE WHEN previous_end IS NULL THEN ({{ first_version }})
            ELSE ({{ first_version }} AND h.valid_from >= e.previous_end) END AS valid_from
    FROM (
        {% set product_id = "o.id" if table == "products" else "o.product_id" -%}
        SELECT o.account, {{ product_id }} AS product_id, o.id, o.{{ columns | join(", o.") }}, o.valid_to,
            lag(o.valid_to) OVER (PARTITION BY o.account, {{ product_id }}, o.id ORDER BY o.valid_from) AS previous_end
        FROM {{ table }}_history o
        LEFT JOIN {{ table }}_history n ON {{ same_item(table, "n", "o") }} AND n.valid_from = o.valid_to
        WHERE n.id IS NULL OR {{ differs("o." ~ columns | join(", o."), "n." ~ columns | join(", n.")) }}
    ) AS e
{%- endmacro %}
