-- One row per abandoned cart.
--
-- account: The account's name in the settings.
-- id: The cart's id on the platform.
-- cart_key: Unique in this view, for tools that cannot join on two columns.
-- cart_date: The day on which it was left, in the business time zone. Where the delivery gave no time, the day on
--   which it was stored.
-- product_id: The product's id on the platform.
-- product_key: As in `bi_sales`.
-- product_name: As in `bi_sales`, or else the name on the cart.
-- customer_key: The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten.
-- recovered: Whether the same buyer bought that product within 7 days. A renewal, a later instalment or a change of
--   plan recovers nothing. Null if the cart named no buyer. A cart of the last 7 days may still be recovered.
-- created_at: When it was left, in UTC. Null where the delivery gave no time.

{% set left_at = "coalesce(c.created_at, c.first_seen_at)" -%}
{% import "_checkouts.sql" as checkouts -%}
{% set recovers -%}
    coalesce(s.product_id = c.product_id, s.product_name = c.product_name)
    AND s.deleted_at IS NULL AND s.paid_date IS NOT NULL AND {{ checkouts.is_bought("s") }}
    AND coalesce(s.approved_date, s.created_at) BETWEEN {{ left_at }} AND {{ days_later(left_at, 7) }}
{%- endset -%}
{% set is_twin -%}
    twin.account = c.account AND twin.deleted_at IS NULL AND twin.store_id IS NOT NULL
    AND coalesce(twin.product_id = c.product_id, twin.product_name = c.product_name)
    AND {{ minute_of("twin.created_at") }} = {{ minute_of("c.created_at") }}
{%- endset -%}

SELECT
    c.account, c.id,
    CAST(c.account || ':' || c.id AS TEXT) AS cart_key,
    {{ day_of(left_at, "a") }} AS cart_date,
    c.product_id,
    {{ product_key("c") }} AS product_key,
    {{ product_name("c") }} AS product_name,
    c.customer_key,
    CAST(CASE
        WHEN c.customer_key IS NOT NULL THEN EXISTS (
            SELECT 1 FROM sales s WHERE s.customer_key = c.customer_key AND s.account = c.account AND {{ recovers }}
        )
        WHEN EXISTS (SELECT 1 FROM sync_erasures e WHERE e.key = 'abandoned_carts:' || c.id AND e.buyer IS NOT NULL)
            THEN EXISTS (SELECT 1 FROM {{ checkouts.records_of_forgotten("abandoned_carts", "c", "sales", "s") }} AND {{ recovers }})
    END AS {{ boolean }}) AS recovered,
    c.created_at
FROM abandoned_carts c JOIN sync_accounts a ON a.account = c.account
WHERE c.deleted_at IS NULL
    -- An exported cart may not have the id that its webhook had.
    AND NOT (c.store_id IS NULL AND c.created_at IS NOT NULL AND EXISTS (
        SELECT 1 FROM abandoned_carts twin WHERE twin.customer_key = c.customer_key AND {{ is_twin }}
        UNION ALL
        SELECT 1 FROM {{ checkouts.records_of_forgotten("abandoned_carts", "c", "abandoned_carts", "twin") }} AND {{ is_twin }}
    ))
