-- One row per batch of an event's tickets, with how many have been checked in. It needs the `events` scope.
--
-- account: The account's name in the settings.
-- product_id: The event's id on the platform.
-- product_name: The event's name in the catalogue.
-- batch_id: The batch's id on the platform.
-- batch_name: The batch's name.
-- tickets: The tickets that Kiwify lists, sold or added by hand.
-- checked_in: Those whose holder has checked in.
-- attendance_rate: `checked_in` over `tickets`, from 0 to 1.
-- returned_tickets: Those of `tickets` whose sale was refunded or charged back. Whether they still admit is not known.

SELECT
    t.account, CAST(t.product_id AS TEXT) AS product_id, CAST(max(p.name) AS TEXT) AS product_name,
    t.batch_id, CAST(max(t.batch_name) AS TEXT) AS batch_name,
    CAST(count(*) AS BIGINT) AS tickets,
    CAST(count(t.checkin_at) AS BIGINT) AS checked_in,
    {{ ratio("count(t.checkin_at)", "count(*)") }} AS attendance_rate,
    CAST(count(CASE WHEN t.sale_status IN {{ returned }} THEN 1 END) AS BIGINT) AS returned_tickets
FROM (
    SELECT t.account, t.batch_id, t.batch_name, t.checkin_at, s.status AS sale_status,
        coalesce(t.product_id, (
            SELECT max(b.product_id) FROM event_batches b WHERE b.account = t.account AND b.id = t.batch_id
        ), s.product_id) AS product_id
    FROM event_participants t LEFT JOIN sales s ON s.account = t.account AND s.id = t.order_id
    WHERE t.deleted_at IS NULL
) AS t
LEFT JOIN products p ON p.account = t.account AND p.id = t.product_id
GROUP BY t.account, t.product_id, t.batch_id
