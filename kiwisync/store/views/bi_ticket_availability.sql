-- One row per batch of tickets to a Kiwify event.
--
-- account: The account's name in the settings.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- batch_id: The batch's id on the platform.
-- batch_name: The batch's name.
-- amount: The price of one ticket.
-- currency: ISO currency of the price.
-- max_tickets: Size of the batch.
-- available_tickets: Tickets left, as Kiwify counted them when the product was last read.
-- issued_tickets: Tickets issued, as Kiwify counted them then.
-- sold_tickets: Tickets sold, as Kiwify counted them then.
-- city: The city in which the event is held.
-- event_start: When the event starts.
-- sale_start_at: When ticket sales open, for the whole event.
-- sale_end_at: When ticket sales close, for the whole event.
-- sold_last_7_days: How much `sold_tickets` rose in the 7 days up to the last read of the catalogue. Null until the
--   batch's history is that long, and if a pause in syncing hides which tickets were sold in those days.
-- sells_out_on: The day on which the last ticket goes at that pace. Null if the pace is not known, none is selling,
--   none is left, ticket sales close before that day, or it is over ten years away.

{% set week_ago = days_later("c.read_at", -7) -%}
{% set day_before = days_later("c.read_at", -8) -%}
{% set days_left = "(c.available_tickets * 7 + c.sold_lately - 1) / nullif(c.sold_lately, 0)" -%}
{% set closes = "coalesce(e.sale_end_at, e.end_date)" -%}
{% set last_day = add_days(day_of("c.read_at", "a"), days_left) -%}

WITH last_reads AS (
    SELECT account, max(finished_at) AS finished_at FROM sync_runs
    WHERE stream = 'products' AND command = 'sync' AND outcome IN ('ok', 'attention') GROUP BY account
),
batches AS (
    SELECT b.*, CASE WHEN r.finished_at > b.changed_at THEN r.finished_at ELSE b.changed_at END AS read_at
    FROM event_batches b LEFT JOIN last_reads r ON r.account = b.account
),
paced AS (
    SELECT c.*, c.sold_tickets - h.sold_tickets AS sold_lately
    FROM batches c
    LEFT JOIN event_batches_history h ON {{ same_item("event_batches", "h", "c") }}
        AND h.valid_from <= {{ week_ago }} AND (h.valid_to IS NULL OR h.valid_to > {{ week_ago }})
        -- The old count must still have held about a week ago.
        AND (h.valid_to IS NULL OR h.valid_from >= {{ day_before }} OR EXISTS (
            SELECT 1 FROM sync_runs r
            WHERE r.account = c.account AND r.stream = 'products' AND r.outcome IN ('ok', 'attention')
                AND r.started_at >= {{ day_before }} AND r.finished_at < h.valid_to
        ))
)
SELECT
    p.account,
    p.id AS product_id,
    p.name AS product_name,
    c.id AS batch_id,
    c.name AS batch_name,
    {{ units("c.price_cents") }} AS amount,
    c.currency,
    c.max_tickets,
    c.available_tickets,
    c.issued_tickets,
    c.sold_tickets,
    e.administrative_area_level_2 AS city,
    e.start_date AS event_start,
    e.sale_start_at,
    e.sale_end_at,
    CAST(c.sold_lately AS BIGINT) AS sold_last_7_days,
    CAST(CASE WHEN c.sold_lately > 0 AND c.available_tickets > 0 AND {{ days_left }} <= 3653
        THEN CASE WHEN {{ closes }} IS NULL OR {{ last_day }} <= {{ day_of(closes, "a") }}
            THEN {{ last_day }} END END AS {{ date }}) AS sells_out_on
FROM paced c
JOIN sync_accounts a ON a.account = c.account
JOIN products p ON p.account = c.account AND p.id = c.product_id
LEFT JOIN event_settings e ON e.account = p.account AND e.product_id = p.id AND e.deleted_at IS NULL
WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL
