-- One row per legal entity and day on which its balance was read. Add balances up within a day, never across days. It
-- needs the `financial` scope.
--
-- account: The account's name in the settings.
-- legal_entity_id: The legal entity's id on the platform.
-- balance_date: The day on which it was read, in the business time zone. The day's last reading is kept.
-- is_latest: True on the last day on which any of the account's balances was read.
-- available: What Kiwify calls available.
-- pending: What Kiwify calls pending.
-- currency: Always null, because Kiwify does not say which of a store's currencies this is in.

SELECT
    b.account, b.legal_entity_id, b.balance_date,
    CAST(b.balance_date = max(b.balance_date) OVER (PARTITION BY b.account) AS {{ boolean }}) AS is_latest,
    {{ units("b.available_cents") }} AS available,
    {{ units("b.pending_cents") }} AS pending,
    CAST(NULL AS TEXT) AS currency
FROM balances b WHERE b.deleted_at IS NULL
