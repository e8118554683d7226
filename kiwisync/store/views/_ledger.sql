{#- These macros give the sales figures that several views share. Each view groups them by its own keys.

    A sale's charge and its fee can each be in another currency than its net. So a sale is split into up to three parts
    ('sale', 'charge' and 'fee'), and each part is added to the row of its own currency. The query groups only once,
    because SQLite would not push a filter on the date through two levels of grouping. -#}

{% macro descriptions() -%}
-- currency: ISO currency of the amounts. A sale is counted in the row of its net's currency. A charge or a fee in
--   another currency is added to the row of that currency.
-- orders: Sales of any status, paid or not. An order bump is a sale of its own.
-- paid_sales: Sales whose status is now `paid` or `approved`. A whole refund, a request for one or a dispute takes a
--   sale out.
-- paid_sales_without_net: Paid sales whose net, or that of a partial refund, is not known. While this is above 0,
--   `net_revenue` is too low.
-- refused_sales: Sales whose status is `refused`.
-- waiting_sales: Sales whose status is `waiting_payment`, `pending`, `processing` or `authorized`, however old.
-- refund_requests: Sales whose status is `refund_requested` or `pending_refund`. Their money is in
--   `refund_requested_amount`.
-- refunds: Sales whose status is now `refunded`, whenever the refund was made.
-- chargebacks: Sales whose status is now `chargedback`, whenever the chargeback was made.
-- net_revenue: The account's own share of the paid sales, less partial refunds, and without those whose refund is
--   requested. Null if none of their nets is known.
-- gross_revenue: What the buyers of the paid sales were charged, with interest on instalments, less partial refunds.
--   Null if none of their charges is known.
-- fees: Kiwify's fees on the paid sales. Null if none of their fees is known.
-- refunded_amount: The net of the refunded sales and of partial refunds, as a positive amount. It has already left
--   `net_revenue`.
-- chargeback_amount: The net of the charged-back sales, as a positive amount. It has already left `net_revenue`.
-- approval_rate: Sales that were ever paid, over those plus the refused ones, from 0 to 1; null if there are neither.
--   Paid Pix and boletos count too, so this is not the approval rate of cards: see `card_approval_rate`.
{%- endmacro %}

{% macro more_descriptions() -%}
-- card_approval_rate: Card sales that were ever paid, over those plus the refused ones, from 0 to 1; null if there
--   are neither. To add it over rows, use the next two columns.
-- approved_card_sales: Card sales that were ever paid.
-- refused_card_sales: Card sales whose status is `refused`.
-- refund_requested_amount: The net of `refund_requests`. It is not in `net_revenue`, and has not gone back yet.
-- paid_sales_without_gross: Paid sales whose charge is not known. While this is above 0, `gross_revenue` is too low.
-- paid_sales_without_fee: Paid sales whose fee is not known. While this is above 0, `fees` is too low.
-- returned_sales_without_net: Refunds, chargebacks, disputes and requests for a refund whose net is not known.
-- disputed_sales: Sales whose status is `disputed`.
-- disputed_amount: The net of `disputed_sales`. It is not in `net_revenue`, and has not gone back yet.
-- canceled_sales: Sales whose status is `canceled`.
{%- endmacro %}

{% set currency = "CASE part WHEN 'sale' THEN currency WHEN 'charge' THEN charge_currency ELSE fee_currency END" %}
{% set charge_part = "CASE WHEN charge_currency <> coalesce(currency, '') THEN 'charge' ELSE 'sale' END" %}
{% set fee_part = "CASE WHEN fee_currency <> coalesce(currency, '') THEN 'fee' ELSE 'sale' END" %}
{% set is_paid = "status IN " ~ paid %}
{% set was_paid = is_paid ~ " OR status IN " ~ contested ~ " OR status = 'disputed' OR status IN " ~ returned %}

{% macro number(condition) -%}
    CAST(count(CASE WHEN part = 'sale' AND ({{ condition }}) THEN 1 END) AS BIGINT)
{%- endmacro %}

{#- Sum an amount over the sales that meet a condition. The sum is 0 if there is no such sale, and null if there are
    some but none of their amounts is known. -#}
{% macro amount(cents, condition, part="'sale'") -%}
    {% set such = "CASE WHEN %s AND part = %s THEN" % (condition, part) -%}
    {{ units("CASE WHEN count(%s 1 END) = 0 THEN 0 ELSE CAST(sum(%s %s END) AS BIGINT) END" % (such, such, cents)) }}
{%- endmacro %}

{% macro figures() -%}
    CAST({{ currency }} AS TEXT) AS currency,
    {{ number("TRUE") }} AS orders,
    {{ number(is_paid) }} AS paid_sales,
    {{ number(is_paid ~ " AND " ~ kept_net() ~ " IS NULL") }} AS paid_sales_without_net,
    {{ number("status = 'refused'") }} AS refused_sales,
    {{ number("status IN " ~ waiting) }} AS waiting_sales,
    {{ number("status IN " ~ contested) }} AS refund_requests,
    {{ number("status = 'refunded'") }} AS refunds,
    {{ number("status = 'chargedback'") }} AS chargebacks,
    {{ amount(kept_net(), is_paid) }} AS net_revenue,
    {{ amount("charge_amount_cents - coalesce(refunded_cents, 0)", is_paid, charge_part) }} AS gross_revenue,
    {{ amount("fee_cents", is_paid, fee_part) }} AS fees,
    {{ amount("CASE status WHEN 'refunded' THEN net_amount_cents ELSE refunded_net_cents END",
        "(status = 'refunded' OR refunded_cents IS NOT NULL)") }} AS refunded_amount,
    {{ amount(kept_net(), "status = 'chargedback'") }} AS chargeback_amount,
    {{ ratio(number(was_paid), number(was_paid) ~ " + " ~ number("status = 'refused'")) }} AS approval_rate
{%- endmacro %}

{#- A view puts these figures after its other columns, so that the older columns keep their positions. -#}
{% macro more_figures() -%}
    {% set approved = number("payment_method = 'credit_card' AND (" ~ was_paid ~ ")") -%}
    {% set refused = number("payment_method = 'credit_card' AND status = 'refused'") -%}
    {{ ratio(approved, approved ~ " + " ~ refused) }} AS card_approval_rate,
    {{ approved }} AS approved_card_sales,
    {{ refused }} AS refused_card_sales,
    {{ amount(kept_net(), "status IN " ~ contested) }} AS refund_requested_amount,
    {{ number(is_paid ~ " AND charge_amount_cents IS NULL") }} AS paid_sales_without_gross,
    {{ number(is_paid ~ " AND fee_cents IS NULL") }} AS paid_sales_without_fee,
    {{ number("(%s) AND (NOT %s OR refunded_cents IS NOT NULL) AND CASE WHEN status = 'refunded' THEN net_amount_cents
        WHEN %s THEN refunded_net_cents ELSE %s END IS NULL" % (was_paid, is_paid, is_paid, kept_net())) }}
        AS returned_sales_without_net,
    {{ number("status = 'disputed'") }} AS disputed_sales,
    {{ amount(kept_net(), "status = 'disputed'") }} AS disputed_amount,
    {{ number("status = 'canceled'") }} AS canceled_sales
{%- endmacro %}

{#- Give the parts of all sales that are not deleted. This goes after FROM, and ends in a WHERE that a view may extend. -#}
{% macro live_sales() -%}
    sales CROSS JOIN (SELECT 'sale' AS part UNION ALL SELECT 'charge' UNION ALL SELECT 'fee') AS parts
WHERE deleted_at IS NULL AND (part = 'sale' OR ({{ is_paid }} AND part IN ({{ charge_part }}, {{ fee_part }})))
{%- endmacro %}
