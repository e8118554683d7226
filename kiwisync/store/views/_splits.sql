{#- In these macros, `s` is the alias of a row of `sales`, and `x` of one of its rows of `sale_splits`. -#}

{#- Tell whether the account produced the sale. A sale that does not name the account's part is taken to be its own. -#}
{% macro is_producer() -%}
    coalesce(nullif(trim(s.sale_type), ''), 'producer') = 'producer'
{%- endmacro %}

{% macro names_the_account(split) -%}
    coalesce({{ split }}.partner_account_id IN (
        s.store_id, (SELECT own.external_id FROM sync_accounts own WHERE own.account = s.account)
    ), FALSE)
{%- endmacro %}

{#- Tell whether a split is somebody else's. The account's own is the one with its id or, if none has that, the first
    one that pays the account's net to someone in the account's role. -#}
{% macro is_theirs() -%}
    CASE
        WHEN {{ names_the_account("x") }} THEN FALSE
        WHEN x.amount_cents = s.net_amount_cents AND replace(replace(s.sale_type, '-', ''), '_', '')
            = CASE x.role WHEN 'partner' THEN 'coproducer' ELSE x.role END
        THEN EXISTS (
            SELECT 1 FROM sale_splits y
            WHERE y.account = x.account AND y.sale_id = x.sale_id AND y.role = x.role AND y.deleted_at IS NULL
                AND ((y.amount_cents = x.amount_cents AND y.id < x.id) OR {{ names_the_account("y") }})
        )
        ELSE TRUE
    END
{%- endmacro %}

{#- This aggregate over the splits that others have in a sale gives the cents of one role, or null if that is not known.
    `split` and `cents` are expressions that are null for a split of another role.

    Having no split means 0 only if the source lists splits: a sale without a fee came without its details, and some
    exports omit them. -#}
{% macro share(split, cents) -%}
    CASE WHEN count({{ split }}) = count({{ cents }}) AND (count({{ split }}) > 0 OR (s.fee_cents IS NOT NULL
            AND (s.confirmed OR s.store_id IS NOT NULL OR coalesce(s.exported, '') <> 'partial'))) THEN
            coalesce(sum({{ cents }}), 0)
        END
{%- endmacro %}
