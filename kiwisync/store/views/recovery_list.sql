-- One row per account, e-mail and product that someone tried to buy in the last 7 days and has no access to, or is late
-- on. Paying takes the row away. It is for the seller's own messages; kiwisync sends none. Erased buyers, duplicates,
-- sales that the account only referred, and card payments that are still being decided are left out.
--
-- account: The account's name in the settings.
-- email: The buyer's e-mail, in lower case.
-- product_id: The product's id on the platform. Null if the attempt names none.
-- name: The buyer's name.
-- phone: The buyer's phone number, as the platform sent it.
-- product_name: As in `bi_sales`.
-- reason: The newest of `cart` (a checkout was left), `pix` or `boleto` (it was made and not paid), `refused` (another
--   kind of payment failed) and `late` (a renewal or an instalment is unpaid, as in `customer_access`).
-- amount: What was to be paid for this product. For `late` without a new charge, what the last one was. Null if it is
--   not known, as for most carts.
-- currency: ISO currency of `amount`.
-- happened_at: When it was tried, in UTC. For `late` without a new charge, when the paid period ended, if that
--   is known.
-- expires_at: When the Pix code or the boleto runs out, which may have passed; for `late` without either, when access
--   ends. Null if it is not known.
-- link: The Pix code or the boleto's address while it can be paid, or the checkout that the cart was left in. Else the
--   product's checkout if it has only one, but not for `late`, where that would start a second purchase.

{% import "_access.sql" as access -%}
{% import "_checkouts.sql" as checkouts -%}
{% set since = days_later(now(), -7) -%}
{% set left_at = "coalesce(c.created_at, c.first_seen_at)" -%}
{% set no_time = "CAST(NULL AS %s)" % timestamp -%}
{% set buyer = "PARTITION BY account, email, product_id" -%}

WITH unpaid AS (
    SELECT s.account, s.id, s.customer_key, s.product_id, s.product_name, s.status, s.created_at,
        s.charge_amount_cents, s.charge_currency,
        b.email, b.name, coalesce(b.mobile, b.phone_raw_number) AS phone,
        CASE WHEN s.payment_method IN ('pix', 'boleto') THEN s.payment_method ELSE 'refused' END AS reason,
        CASE s.payment_method
            WHEN 'pix' THEN coalesce(s.pix_expiration, s.payment_expiration)
            -- A boleto's expiry is a day, and it can be paid until that day ends.
            WHEN 'boleto' THEN coalesce({{ days_later("s.boleto_expiry_date", 1) }}, s.payment_expiration)
        END AS expires_at,
        CASE s.payment_method WHEN 'pix' THEN b.pix_code WHEN 'boleto' THEN b.boleto_url END AS link,
        NOT {{ checkouts.is_bought("s") }} AS is_later_charge,
        (SELECT count(*) FROM sale_items i WHERE i.account = s.account AND i.sale_id = s.id AND i.deleted_at IS NULL)
            AS line_count
    FROM sales s JOIN buyers b ON b.account = s.account AND b.sale_id = s.id AND b.deleted_at IS NULL
    -- The day has an index, and the time decides.
    WHERE s.deleted_at IS NULL AND s.sale_date >= {{ add_days(now(), -9) }} AND s.created_at >= {{ since }}
        AND s.paid_date IS NULL AND s.customer_key IS NOT NULL
        AND (s.status = 'refused'
            OR (s.payment_method IN ('pix', 'boleto') AND (s.status IN {{ waiting }} OR s.status = 'canceled')))
        AND lower(coalesce(s.sale_type, '')) NOT IN ('affiliate', 'afiliado') AND NOT {{ is_duplicate("s") }}
),
-- Access comes in as further rows and not by a join, so that it is worked out once whatever the planner estimates.
facts AS (
    SELECT u.account, {{ access.email("u") }} AS email, coalesce(i.product_id, u.product_id) AS product_id,
        u.customer_key, u.name, u.phone, coalesce(i.name, u.product_name) AS product_name, u.reason,
        CASE WHEN u.line_count > 1 THEN i.amount_cents ELSE u.charge_amount_cents END AS cents,
        u.charge_currency AS currency, u.created_at AS happened_at, u.expires_at,
        CASE WHEN u.status IN {{ waiting }} AND coalesce(u.expires_at > {{ now() }}, TRUE) THEN u.link END AS link,
        u.id, u.is_later_charge, 'attempt' AS fact, {{ no_time }} AS access_until
    FROM unpaid u LEFT JOIN sale_items i ON i.account = u.account AND i.sale_id = u.id AND i.deleted_at IS NULL
    UNION ALL
    SELECT c.account, {{ access.email("c") }}, c.product_id,
        c.customer_key, c.name, coalesce(c.phone, c.phone_raw_number), c.product_name, 'cart',
        c.charge_amount_cents, c.charge_currency, {{ left_at }}, NULL,
        (SELECT max(l.url) FROM bi_checkout_links l
            WHERE l.account = c.account AND l.product_id = c.product_id AND l.link_id = c.checkout_link AND l.active),
        c.id, FALSE, 'attempt', NULL
    FROM abandoned_carts c
    WHERE c.deleted_at IS NULL AND c.customer_key IS NOT NULL AND {{ left_at }} >= {{ since }}
        AND NOT EXISTS (
            SELECT 1 FROM abandoned_carts same
            WHERE same.customer_key = c.customer_key AND same.id = c.id AND same.account < c.account
                AND same.deleted_at IS NULL
        )
    UNION ALL
    SELECT a.account, a.email, a.product_id,
        s.customer_key, b.name, coalesce(b.mobile, b.phone_raw_number), a.product_name, 'late',
        s.charge_amount_cents, s.charge_currency, {{ days_later("a.access_until", -access.retry_days) }}, NULL, NULL,
        a.sale_id, TRUE, CASE WHEN a.reason = 'late' THEN 'late' ELSE 'access' END, a.access_until
    FROM customer_access a
    LEFT JOIN sales s ON a.reason = 'late' AND s.account = a.account AND s.id = a.sale_id
    LEFT JOIN buyers b ON b.account = s.account AND b.sale_id = s.id AND b.deleted_at IS NULL
    WHERE a.has_access OR a.reason = 'late'
),
judged AS (
    SELECT facts.*,
        max(CASE WHEN fact = 'access' THEN 1 ELSE 0 END) OVER buyer = 1 AS is_served,
        max(CASE WHEN fact = 'late' THEN 1 ELSE 0 END) OVER buyer = 1 AS is_late,
        max(access_until) OVER buyer AS access_ends
    FROM facts WHERE email <> ''
    WINDOW buyer AS ({{ buyer }})
),
owed AS (
    SELECT t.*,
        row_number() OVER ({{ buyer }} ORDER BY fact = 'late', happened_at DESC, id DESC, cents DESC NULLS LAST) AS place
    FROM judged t
    -- A payment counts even if it has gone back since, or names its product only by name or not at all.
    WHERE CASE WHEN is_served OR (is_later_charge AND NOT is_late) THEN FALSE ELSE NOT EXISTS (
        SELECT 1 FROM sales p
        LEFT JOIN sale_items i ON i.account = p.account AND i.sale_id = p.id AND i.deleted_at IS NULL
        WHERE p.customer_key = t.customer_key AND p.deleted_at IS NULL AND p.paid_date IS NOT NULL
            AND {{ minute_of("coalesce(p.approved_date, p.created_at)") }} >= {{ minute_of("t.happened_at") }}
            AND NOT (t.fact = 'late' AND p.id = t.id)
            AND coalesce(
                coalesce(i.product_id, p.product_id) = t.product_id,
                p.account = t.account AND coalesce(coalesce(i.name, p.product_name) = t.product_name, TRUE)
            )
    ) END
)
SELECT
    t.account,
    CAST(t.email AS TEXT) AS email,
    CAST(t.product_id AS TEXT) AS product_id,
    {% for column in ("name", "phone") -%}
    CAST(coalesce(t.{{ column }}, (
        SELECT max(l.{{ column }}) FROM listed_subscriptions l
        WHERE {{ access.email("l") }} = t.email AND {{ access.has_email("l") }} AND l.account = t.account
    )) AS TEXT) AS {{ column }},
    {% endfor -%}
    {{ product_name("t") }} AS product_name,
    CAST(CASE WHEN t.is_later_charge THEN 'late' ELSE t.reason END AS TEXT) AS reason,
    {{ units("t.cents") }} AS amount,
    CAST(t.currency AS TEXT) AS currency,
    CAST(t.happened_at AS {{ timestamp }}) AS happened_at,
    CAST(coalesce(t.expires_at, CASE WHEN t.is_later_charge THEN t.access_ends END) AS {{ timestamp }}) AS expires_at,
    CAST(coalesce(t.link, CASE WHEN NOT t.is_late THEN (
        SELECT CASE WHEN count(*) = 1 THEN max(l.url) END FROM bi_checkout_links l
        WHERE l.account = t.account AND l.product_id = t.product_id AND l.kind = 'checkout' AND l.active
    ) END) AS TEXT) AS link
FROM owed t WHERE t.place = 1
