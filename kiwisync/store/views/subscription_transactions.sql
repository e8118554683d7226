-- One row per subscription charge, paid or not. The top-up for a change of plan is not one.
--
-- account: The account's name in the settings.
-- id: The sale's id on the platform.
-- subscription_id: The row of `customer_subscriptions`. Null while the subscription is estimated.
-- customer_key: The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten.
-- product_id: The product's id on the platform.
-- product_name: The product's name on the sale.
-- plan_id: The plan's id on the platform.
-- plan_name: The plan's name on the sale.
-- status: `paid`, `failed`, `refunded`, `waiting_payment`, or `disputed` for a chargeback or a pending refund. For any
--   other `raw_status`, the status in the last normalised event, or null.
-- raw_status: Kiwify's own status.
-- net_amount: The account's own share. It is positive on unpaid and refunded charges too.
-- currency: ISO currency of `net_amount`.
-- charge_amount: What the buyer is charged, with interest on instalments.
-- charge_currency: ISO currency of `charge_amount`.
-- product_base_price: The listed price.
-- product_base_currency: ISO currency of `product_base_price`.
-- fee: Kiwify's fee.
-- fee_currency: ISO currency of `fee`.
-- payment_method: `credit_card`, `pix` or `boleto`.
-- installments: The number of card instalments.
-- card_type: The card's brand.
-- sale_date: The day of `created_at` in the business time zone.
-- created_at: When the order was made.
-- updated_at: When it last changed on Kiwify.
-- paid_at: When it was paid.
-- refunded_at: When it was refunded.
-- src: The checkout URL's `src` parameter.
-- sck: The checkout URL's `sck` parameter.
-- utm_source: The checkout URL's `utm_source` parameter.
-- utm_medium: The checkout URL's `utm_medium` parameter.
-- utm_campaign: The checkout URL's `utm_campaign` parameter.
-- utm_content: The checkout URL's `utm_content` parameter.
-- utm_term: The checkout URL's `utm_term` parameter.

SELECT
    s.account, s.id, CAST(coalesce(c.subscription_id, s.subscription_id) AS TEXT) AS subscription_id,
    customer_key, product_id, product_name, s.plan_id, plan_name,
    CAST(CASE
        WHEN status IN {{ paid }} THEN 'paid'
        WHEN status IN ('refused', 'canceled') THEN 'failed'
        WHEN status = 'refunded' THEN 'refunded'
        WHEN status IN ('chargedback', 'disputed') OR status IN {{ contested }} THEN 'disputed'
        WHEN status IN {{ waiting }} THEN 'waiting_payment'
        ELSE normalized_status
    END AS TEXT) AS status,
    status AS raw_status,
    {{ units("net_amount_cents") }} AS net_amount, currency,
    {{ units("charge_amount_cents") }} AS charge_amount, charge_currency,
    {{ units("product_base_price_cents") }} AS product_base_price, product_base_currency,
    {{ units("fee_cents") }} AS fee, fee_currency,
    payment_method, installments, card_type,
    sale_date, created_at, updated_at, approved_date AS paid_at, refunded_at,
    src, sck, utm_source, utm_medium, utm_campaign, utm_content, utm_term
FROM sales s LEFT JOIN sync_subscription_charges c ON c.account = s.account AND c.sale_id = s.id
WHERE s.deleted_at IS NULL AND coalesce(c.kind, '') <> 'plan_change'
    AND coalesce(c.subscription_id, s.subscription_id, s.plan_id) IS NOT NULL
