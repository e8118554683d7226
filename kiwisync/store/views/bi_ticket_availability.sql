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
    e.sale_end_at
FROM event_batches c
JOIN products p ON p.account = c.account AND p.id = c.product_id
LEFT JOIN event_settings e ON e.account = p.account AND e.product_id = p.id AND e.deleted_at IS NULL
WHERE c.deleted_at IS NULL AND p.deleted_at IS NULL
