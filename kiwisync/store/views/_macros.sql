{#- Every view can use these macros. They hide what the two databases spell differently, and hold what several views
    share. The groups of statuses (`paid`, `waiting`, `contested` and `returned`) come from files.py. -#}

{#- These are the types to use in a CAST; BIGINT and TEXT are the same on both databases. SQLite gives a computed column
    a type only through a cast, and it would turn a date that is cast to DATE into its year. -#}
{% set boolean = "BOOLEAN" if postgres else "INTEGER" %}
{% set date = "DATE" if postgres else "TEXT" %}
{% set decimal = "NUMERIC" if postgres else "REAL" %}
{% set timestamp = "TIMESTAMPTZ" if postgres else "TEXT" %}

{#- Convert cents into units of the currency. -#}
{% macro units(cents) -%}
    CAST(round(({{ cents }}) / 100.0, 2) AS {{ decimal }})
{%- endmacro %}

{#- Divide two whole numbers to four decimal places, giving null if the second is 0. This macro and the next round by
    integer arithmetic, because the two databases round fractions differently. -#}
{% macro ratio(part, whole) -%}
    CAST(round(
        CAST(({{ part }}) * 20000 + ({{ whole }}) AS BIGINT) / nullif(CAST(2 * ({{ whole }}) AS BIGINT), 0) / 10000.0, 4
    ) AS {{ decimal }})
{%- endmacro %}

{#- Convert a recurring price into whole cents a month, by the row's `billing_interval` and `billing_interval_count`. -#}
{% macro monthly(cents) -%}
    ((CAST({{ cents }} AS BIGINT)
        * CASE billing_interval WHEN 'day' THEN 365 WHEN 'week' THEN 52 WHEN 'month' THEN 12 WHEN 'year' THEN 1 END
        + 6 * billing_interval_count) / (12 * billing_interval_count))
{%- endmacro %}

{% macro now() -%}
    {% if postgres %}now(){% else %}CAST(strftime('%Y-%m-%d %H:%M:%f000', 'now') AS TEXT){% endif %}
{%- endmacro %}

{#- Give the first day of a date's month. -#}
{% macro month_of(day) -%}
    {% if postgres -%}
        CAST(date_trunc('month', CAST({{ day }} AS TIMESTAMP)) AS DATE)
    {%- else -%}
        CAST(date({{ day }}, 'start of month') AS TEXT)
    {%- endif %}
{%- endmacro %}

{% macro is_december(day) -%}
    {% if postgres %}extract(MONTH FROM {{ day }}) = 12{% else %}strftime('%m', {{ day }}) = '12'{% endif %}
{%- endmacro %}

{#- Add a number of days, which may be negative, to a date. -#}
{% macro add_days(day, days) -%}
    {% if postgres -%}
        (CAST({{ day }} AS DATE) + CAST({{ days }} AS INTEGER))
    {%- else -%}
        CAST(date({{ day }}, ({{ days }}) || ' days') AS TEXT)
    {%- endif %}
{%- endmacro %}

{#- Give the date of a time in the seller's time zone. `account` is the alias of a row of `sync_accounts`.
    SQLite knows no time zones, so both databases look up in `sync_state` the UTC offset that held at that time. A zone
    without daylight saving has no entries there, and uses the offset that the account's last run stored. -#}
{% macro day_of(time, account) -%}
    {% set prefix = "('offset:' || %s.timezone || ':')" % account -%}
    {% set name = 'o.name COLLATE "C"' if postgres else "o.name" -%}
    {% set in_utc = "to_char((%s) AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI')" % time if postgres else time -%}
    {% set minutes -%}
        coalesce((
            SELECT CAST(o.value AS INTEGER) FROM sync_state o
            WHERE o.account = {{ account }}.account AND {{ name }} BETWEEN {{ prefix }} AND {{ prefix }} || {{ in_utc }}
            ORDER BY {{ name }} DESC LIMIT 1
        ), {{ account }}.utc_offset_minutes)
    {%- endset -%}
    {{ day_at_offset(time, minutes) }}
{%- endmacro %}

{% macro day_at_offset(time, minutes) -%}
    {% if postgres -%}
        CAST(({{ time }}) AT TIME ZONE 'UTC' + {{ minutes }} * INTERVAL '1 minute' AS DATE)
    {%- else -%}
        CAST(date({{ time }}, {{ minutes }} || ' minutes') AS TEXT)
    {%- endif %}
{%- endmacro %}

{% macro today(account) -%}
    {{ day_at_offset(now(), account ~ ".utc_offset_minutes") }}
{%- endmacro %}

{% macro days_later(time, days) -%}
    {% if postgres -%}
        ({{ time }} + INTERVAL '{{ days * 24 }} hours')
    {%- else -%}
        strftime('%Y-%m-%d %H:%M:%f000', {{ time }}, '{{ days }} days')
    {%- endif %}
{%- endmacro %}

{% macro minutes_later(time, minutes) -%}
    {% if postgres -%}
        ({{ time }} + INTERVAL '{{ minutes }} minutes')
    {%- else -%}
        strftime('%Y-%m-%d %H:%M:%f000', {{ time }}, '{{ minutes }} minutes')
    {%- endif %}
{%- endmacro %}

{% macro minute_of(time) -%}
    {% if postgres %}date_trunc('minute', {{ time }}){% else %}substr({{ time }}, 1, 16){% endif %}
{%- endmacro %}

{% macro minutes_since(time) -%}
    {% if postgres -%}
        CAST(floor(extract(EPOCH FROM now() - {{ time }}) / 60) AS BIGINT)
    {%- else -%}
        CAST((julianday('now') - julianday({{ time }})) * 1440 AS BIGINT)
    {%- endif %}
{%- endmacro %}

{#- Read a time that `sync_state` keeps as a JSON string. -#}
{% macro stored_time(json) -%}
    {% if postgres -%}
        CAST(trim({{ json }}, '"') AS TIMESTAMPTZ)
    {%- else -%}
        strftime('%Y-%m-%d %H:%M:%f000', trim({{ json }}, '"'))
    {%- endif %}
{%- endmacro %}

{#- The next three macros give a product, an offer or a plan one name on all rows, even after it was renamed. They take
    the name in the catalogue, or else the newest name that any payload gave, or else the one on the row `row`. -#}
{% macro newest_name(row, kind) -%}
    (SELECT n.name FROM sync_names n
        WHERE n.account = {{ row }}.account AND n.kind = '{{ kind }}' AND n.id = {{ row }}.{{ kind }}_id)
{%- endmacro %}

{% macro product_name(row) -%}
    CAST(coalesce(
        (SELECT p.name FROM products p WHERE p.account = {{ row }}.account AND p.id = {{ row }}.product_id),
        {{ newest_name(row, "product") }},
        nullif(trim({{ row }}.product_name), '')
    ) AS TEXT)
{%- endmacro %}

{% macro child_name(row, kind, table) -%}
    CAST(coalesce(
        (SELECT c.name FROM {{ table }} c
            WHERE c.account = {{ row }}.account AND c.product_id = {{ row }}.product_id AND c.id = {{ row }}.{{ kind }}_id),
        {{ newest_name(row, kind) }},
        nullif(trim({{ row }}.{{ kind }}_name), '')
    ) AS TEXT)
{%- endmacro %}

{#- Give a key that identifies a product across accounts. A product known only from an export has no id, so its name
    is used. -#}
{% macro product_key(row) -%}
    CAST({{ row }}.account || ':' || coalesce({{ row }}.product_id, 'named:' || {{ row }}.product_name) AS TEXT)
{%- endmacro %}

{#- Give what partial refunds have left of a sale's net, in cents. It is null if the net of one of them is not known. -#}
{% macro kept_net(prefix="") -%}
    ({{ prefix }}net_amount_cents - CASE WHEN {{ prefix }}refunded_cents IS NULL THEN 0 ELSE {{ prefix }}refunded_net_cents END)
{%- endmacro %}

{#- Tell whether another account's row counts for this sale. When several accounts of one platform hold the same
    sale, it counts for the producer, or else for the account whose name sorts first. -#}
{% macro is_duplicate(sale, among="") -%}
    {% set rank = "CASE WHEN %s.sale_type = 'producer' THEN 0 ELSE 1 END" -%}
    {% set outranks = "same.account = other.account AND same.deleted_at IS NULL AND (%s, same.account) < (%s, %s.account)"
        % (rank % "same", rank % sale, sale) -%}
    {#- A CASE lets SQLite skip the look-up where no two accounts share a platform, which an AND does not. -#}
    (CASE WHEN (SELECT count(*) > count(DISTINCT platform) FROM sync_accounts) THEN coalesce((
        SELECT max(coalesce(
            (SELECT 1 FROM sales same WHERE same.id = {{ sale }}.id AND {{ outranks }}),
            -- One of the two may be known only from an export, and so have a provisional id.
            (SELECT max(1) FROM sales same WHERE same.reference = {{ sale }}.reference AND {{ outranks }}
                AND 'export-' || same.reference IN (same.id, {{ sale }}.id))
        )) FROM sync_accounts other WHERE other.account <> {{ sale }}.account{{ among and " AND other.account IN " ~ among }}
            AND other.platform = (SELECT own.platform FROM sync_accounts own WHERE own.account = {{ sale }}.account)
    ), 0) = 1 ELSE FALSE END)
{%- endmacro %}

{#- Tell whether an event's ticket sales are open now. `event` is the alias of a row of `event_settings`, or of none. -#}
{% macro tickets_on_sale(event) -%}
    (coalesce({{ event }}.sale_start_at <= {{ now() }}, TRUE)
        AND coalesce(coalesce({{ event }}.sale_end_at, {{ event }}.end_date) > {{ now() }}, TRUE))
{%- endmacro %}

{#- Tell whether two values, or two lists of values, differ. A null differs from any value, but not from a null. -#}
{% macro differs(one, other) -%}
    ({{ one }}) {{ "IS DISTINCT FROM" if postgres else "IS NOT" }} ({{ other }})
{%- endmacro %}

{#- Tell whether two rows of a catalogue table or of its history are of the same item. -#}
{% macro same_item(table, one, other) -%}
    {{ one }}.account = {{ other }}.account AND {{ one }}.id = {{ other }}.id
    {%- if table != "products" %} AND {{ one }}.product_id = {{ other }}.product_id{% endif %}
{%- endmacro %}
