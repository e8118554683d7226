-- One row per payout that Kiwify lists. It may mix withdrawals with settlements of receivables, and gives no date of
-- payment, so keep the statuses apart. It needs the `financial` scope.
--
-- account: The account's name in the settings.
-- id: The payout's id on the platform.
-- legal_entity_id: The legal entity's id on the platform.
-- status: Kiwify's own status. Which one means paid is not documented.
-- created_date: The day on which it was made, in the business time zone.
-- amount: Its amount. Null if it is not known.
-- currency: Always null, because Kiwify does not state it.

SELECT
    p.account, p.id, p.legal_entity_id, p.status, {{ day_of("p.created_at", "a") }} AS created_date,
    {{ units("p.amount_cents") }} AS amount, CAST(NULL AS TEXT) AS currency
FROM payouts p JOIN sync_accounts a ON a.account = p.account
WHERE p.deleted_at IS NULL
