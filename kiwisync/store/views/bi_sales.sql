-- One row per sale, paid or not, so that any cut is a GROUP BY. Revenue is `net_revenue`, by `paid_date`. To close a
-- month, use `bi_money_movements`.
--
-- account: The account's name in the settings.
-- id: The sale's id on the platform, or `export-` and its reference while only an export has told of it.
-- sale_key: Unique in this view, for tools that cannot join on two columns.
-- product_key: The same for the account and the product.
-- status: The status, in Kiwify's words on every platform, with `canceled` and `disputed` besides.
-- outcome: `paid`, `refund_requested`, `refunded`, `chargedback`, `disputed`, `refused`, `waiting`, `expired` or
--   `unknown`. An unpaid sale is `expired` once it is cancelled, after its own expiry time, or else after 7 days.
-- kind: `purchase`, `bump`, `renewal`, `instalment` (the second or later of a schedule) or `plan_change`.
-- checkout_key: The same for a purchase, its bumps and its one-click upsells. Only the API names a parent, so until it
--   has told of them, one buyer's orders within 10 minutes of the first are one checkout. Tickets, Pix, boletos and
--   repeat buyers are counted by it, where `is_duplicate` is false.
-- sale_type: The account's part in the sale, such as `producer`.
-- is_duplicate: True if another account in this database has the same sale, and that row is the one to count: the
--   producer's, if it is there. Each row has its own net; its other amounts are then null.
-- sale_date: The day on which it was ordered, in the business time zone. For revenue, use `paid_date`.
-- paid_date: The day on which it was paid, also if the money has gone back since. Null if it never was.
-- returned_date: The day on which it was refunded or charged back. Null if it is not, or the dispute was won.
-- product_id: The product's id on the platform. It need not be in the catalogue. Null for an exported sale if no
--   product has that name, or several do.
-- product_name: One name for each product: the catalogue's, or else that on its newest sale.
-- offer_id: The offer's id.
-- offer_name: One name for each offer, found in the same way.
-- plan_id: The subscription plan's id.
-- plan_name: One name for each plan, found in the same way.
-- payment_method: `credit_card`, `pix` or `boleto`.
-- installments: The number of card instalments.
-- card_type: The card's brand.
-- card_rejection_reason: Why the card was refused.
-- customer_key: The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten.
{% set tracking = ["src", "sck", "utm_source", "utm_medium", "utm_campaign", "utm_content", "utm_term", "s1", "s2", "s3"] -%}
{% for name in tracking -%}
-- {{ name }}: The checkout URL's `{{ name }}` parameter. Null if it is blank.
{% endfor -%}
-- charge_amount: What the buyer is charged, with interest on instalments. Null if it is not known.
-- charge_currency: ISO currency of `charge_amount`.
-- fee: Kiwify's fee. It is shown on every sale, and is not paid on one that is unpaid or refunded.
-- fee_currency: ISO currency of `fee`.
-- affiliate_amount: What the affiliate receives, unless that is this account. 0 without one; null if it is not known.
-- partner_amount: What other co-producers receive. 0 without any; null if it is not known.
-- net_amount: The account's own share. Kiwify shows one on unpaid and refunded sales too, so chart `net_revenue`.
--   Null if it is not known.
-- other_deductions: What is left between the charge and the net: card interest, tax and shipping. Null if the
--   account is not the producer, if an amount is not known, or if their currencies differ.
-- currency: ISO currency of `net_amount`, `affiliate_amount`, `partner_amount` and `other_deductions`.
-- created_at: When it was ordered, in UTC.
-- reference: The short code that the buyer and the dashboard show.
-- coupon_code: The coupon that the buyer used. It comes only from exports, so null may mean that it is not known.
-- net_revenue: `net_amount` less any partial refunds if `outcome` is `paid`, and otherwise 0. Null if the net of the sale
--   or of such a refund is not known. A sale leaves it once a refund is requested or a dispute is opened, while the
--   report and `bi_money_movements` keep the sale until the money goes back.
-- buyer_key: What to count buyers by. It is `customer_key`, or for a forgotten buyer a key that only keeps their sales
--   together.
-- refunded_amount: What the buyer got back by refunds, in `charge_currency`. After a partial refund the sale is still
--   `paid`. A chargeback is not a refund.

{% macro plain(text) %}CAST(nullif(trim({{ text }}), '') AS TEXT){% endmacro -%}
{% macro once(cents) %}{{ units("CASE WHEN NOT is_duplicate THEN %s END" % cents) }}{% endmacro -%}

{% import "_checkouts.sql" as checkouts -%}
{% import "_splits.sql" as splits -%}
{% macro shares(role) -%}
    (SELECT {{ splits.share("*", "x.amount_cents") }}
        FROM sale_splits x
        WHERE x.account = s.account AND x.sale_id = s.id AND x.role = '{{ role }}' AND x.deleted_at IS NULL
            AND {{ splits.is_theirs() }})
{%- endmacro -%}

SELECT
    account, id,
    CAST(account || ':' || id AS TEXT) AS sale_key,
    {{ product_key("s") }} AS product_key,
    status,
    CAST(CASE
        WHEN status IN {{ paid }} THEN 'paid'
        WHEN status IN {{ contested }} THEN 'refund_requested'
        WHEN status IN {{ returned }} OR status IN ('refused', 'disputed') THEN status
        WHEN status = 'canceled' THEN CASE WHEN paid_date IS NULL THEN 'expired' ELSE 'refunded' END
        WHEN status IN {{ waiting }} THEN CASE WHEN has_expired THEN 'expired' ELSE 'waiting' END
        ELSE 'unknown'
    END AS TEXT) AS outcome,
    CAST(CASE
        WHEN installment_number > 1 THEN 'instalment'
        WHEN charge_kind IN ('renewal', 'plan_change') THEN charge_kind
        WHEN type = 'bump' THEN 'bump'
        ELSE 'purchase'
    END AS TEXT) AS kind,
    {{ checkouts.checkout_key("s") }} AS checkout_key,
    {{ plain("sale_type") }} AS sale_type,
    CAST(is_duplicate AS {{ boolean }}) AS is_duplicate,
    sale_date, paid_date,
    CAST(CASE WHEN status IN {{ returned }} OR status = 'canceled' THEN (
        SELECT max(r.movement_date) FROM sale_returns r
        WHERE r.account = s.account AND r.sale_id = s.id AND r.deleted_at IS NULL
    ) END AS {{ date }}) AS returned_date,
    product_id, {{ product_name("s") }} AS product_name,
    offer_id, {{ child_name("s", "offer", "offers") }} AS offer_name,
    plan_id, {{ child_name("s", "plan", "subscriptions") }} AS plan_name,
    {{ plain("payment_method") }} AS payment_method,
    installments,
    {{ plain("card_type") }} AS card_type,
    {{ plain("card_rejection_reason") }} AS card_rejection_reason,
    customer_key,
    {% for name in tracking %}{{ plain(name) }} AS {{ name }}, {% endfor %}
    {{ once("charge_amount_cents") }} AS charge_amount, charge_currency,
    {{ once("fee_cents") }} AS fee, fee_currency,
    {{ once("affiliate_cents") }} AS affiliate_amount,
    {{ once("partner_cents") }} AS partner_amount,
    {{ units("net_amount_cents") }} AS net_amount,
    {{ once("CASE WHEN charge_currency = currency AND coalesce(fee_currency, currency) = currency AND %s
        THEN charge_amount_cents - fee_cents - affiliate_cents - partner_cents - net_amount_cents END"
        % splits.is_producer()) }}
        AS other_deductions,
    currency, created_at, reference, coupon_code,
    {{ units("CASE WHEN status IN %s THEN %s ELSE 0 END" % (paid, kept_net())) }} AS net_revenue,
    {{ checkouts.buyer_key("s") }} AS buyer_key,
    {{ once("CASE WHEN status IN ('refunded', 'canceled') AND paid_date IS NOT NULL THEN charge_amount_cents
        ELSE coalesce(refunded_cents, 0) END") }} AS refunded_amount
FROM (
    SELECT s.*,
        (SELECT c.kind FROM sync_subscription_charges c WHERE c.account = s.account AND c.sale_id = s.id) AS charge_kind,
        {{ is_duplicate("s") }} AS is_duplicate,
        {{ shares("affiliate") }} AS affiliate_cents,
        {{ shares("partner") }} AS partner_cents,
        {{ now() }} > coalesce(
            -- A boleto's expiry is a day, and it can be paid until that day ends.
            CASE s.payment_method WHEN 'pix' THEN s.pix_expiration WHEN 'boleto' THEN {{ days_later("s.boleto_expiry_date", 1) }} END,
            s.payment_expiration,
            {{ days_later("s.created_at", 7) }}
        ) AS has_expired
    FROM sales s WHERE s.deleted_at IS NULL
) AS s
