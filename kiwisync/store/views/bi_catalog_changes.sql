-- One row per change that a person made to the catalogue, on any platform. An account's first load, counters and the
-- platform's edit times are not changes. A product that comes or goes is one row, without its prices and links.
--
-- account: The account's name in the settings.
-- changed_at: When kiwisync saw the change, which can be later than when it was made.
-- change_date: The day of `changed_at`, in the business time zone.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- kind: `product`, `link`, `bump`, `offer`, `plan`, `batch`, `event`, `partner`, `shipping`, `price`, `variant` or
--   `field`. A tier of a price is a `price`.
-- item_id: The item's id in its table. For a product or an event, the product's.
-- item_name: The item's name today. A bump has that of the product that it offers, and a partner its account id. Null
--   if it has none.
-- action: `added`, `changed`, `removed` or `restored`.
-- field: The column that changed, without `_cents`. A price's is `price`. Null unless `action` is `changed`.
-- old_value: The value before, as text: money in currency units, as in `49.90`, a time in UTC, or `true` or `false`.
--   Null for a JSON column, whose values are in the table's history.
-- new_value: The value after, written in the same way.
-- currency: ISO currency of `new_value`, if that is money.
-- old_currency: ISO currency of `old_value`, if that is money.

{% import "_changes.sql" as changes -%}
-- No file proves that it holds the whole catalogue, so the first load of an account never synced is its first 24 hours.
WITH first_loads AS (
    SELECT a.account, coalesce(a.catalogue_loaded_at, CASE WHEN NOT EXISTS (
        SELECT 1 FROM sync_runs r WHERE r.account = a.account AND r.stream = 'products' AND r.command = 'sync'
    ) THEN (SELECT {{ days_later("min(p.first_seen_at)", 1) }} FROM products p WHERE p.account = a.account) END) AS ended_at
    FROM sync_accounts a
)
SELECT
    a.account,
    CAST(c.changed_at AS {{ timestamp }}) AS changed_at,
    {{ day_of("c.changed_at", "a") }} AS change_date,
    CAST(c.product_id AS TEXT) AS product_id,
    CAST(c.product_name AS TEXT) AS product_name,
    CAST(c.kind AS TEXT) AS kind,
    CAST(c.id AS TEXT) AS item_id,
    CAST(c.item_name AS TEXT) AS item_name,
    CAST(c.action AS TEXT) AS action,
    CAST(c.field AS TEXT) AS field,
    CAST(c.old_value AS TEXT) AS old_value,
    CAST(c.new_value AS TEXT) AS new_value,
    CAST(c.new_currency AS TEXT) AS currency,
    CAST(c.old_currency AS TEXT) AS old_currency
FROM (
    {% for table in catalogue -%}
    {{ changes.of(table) }}
    {{ "UNION ALL" if not loop.last }}
    {% endfor -%}
) AS c
JOIN sync_accounts a ON a.account = c.account
