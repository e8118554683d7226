{#- This aggregate over one sale's splits gives the cents that others in a role receive, or null if that is not known.
    `split` and `cents` are expressions that are null for a split of another role. The sale has the alias `s`.

    Having no split means 0 only if the source lists splits: a sale without a fee came without its details, and some
    exports omit them. If the account itself has the role, as `own_type` in `sale_type` says, its own split is left out. -#}
{% macro share(split, cents, own_type) -%}
    CASE WHEN count({{ split }}) = count({{ cents }}) AND (count({{ split }}) > 0 OR (s.fee_cents IS NOT NULL
            AND (s.confirmed OR s.store_id IS NOT NULL OR coalesce(s.exported, '') <> 'partial'))) THEN
            coalesce(sum({{ cents }}), 0) - coalesce(max(CASE
                WHEN {{ cents }} = s.net_amount_cents
                    AND replace(replace(s.sale_type, '-', ''), '_', '') = '{{ own_type }}' THEN {{ cents }} END), 0)
        END
{%- endmacro %}
