-- One row per period in which a partner's share of a Kiwify product stood still. Past partners are included.
--
-- account: The account's name in the settings.
-- product_id: The product's id on the platform.
-- product_name: The product's name in the catalogue today.
-- partner_account_id: The partner's Kiwify account.
-- percentage: The partner's share during the period: 10 means 10%.
-- status: The partnership's status during the period: `active`, `inactive` or `pending`.
-- valid_from: When kiwisync first saw these terms, which can be later than when they were set.
-- valid_to: When kiwisync saw them changed or deleted. Null on the current period.
-- start_date: When the partnership starts, by these terms.
-- end_date: When it ends, by these terms. Null if no end is set.

{% import "_periods.sql" as periods -%}
{% set terms = ["partner_account_id", "percentage", "status", "start_date", "end_date"] -%}
SELECT
    p.account,
    p.id AS product_id,
    p.name AS product_name,
    c.partner_account_id,
    CAST(c.percentage AS {{ decimal }}) AS percentage,
    c.status,
    CAST(c.valid_from AS {{ timestamp }}) AS valid_from,
    CAST(c.valid_to AS {{ timestamp }}) AS valid_to,
    c.start_date,
    c.end_date
FROM ({{ periods.of("revenue_partners", terms) }}) AS c
JOIN products p ON p.account = c.account AND p.id = c.product_id
