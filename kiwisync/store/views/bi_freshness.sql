-- How fresh each account's streams are. Put it on a dashboard, so that a chart over old data does not look current.
--
-- account: The account's name in the settings.
-- stream: Such as `products`, `sales` or `webhooks`.
-- last_outcome: Of the latest sync, or of the latest receiver: `running`, `ok`, `stopped`, `skipped`, `attention`,
--   `failed` or `killed`.
-- fresh_at: In UTC, when all of the stream had last been read; for `webhooks`, when the last delivery came. Null if never.
--   A time more than 5 minutes ahead was written by a wrong clock, and is passed over.
-- age_minutes: Whole minutes since `fresh_at`. An old `webhooks` row may only mean that nobody has bought.
-- open_problems: Open rows of `sync_problems`.
-- is_filling: True while an upgrade is still filling in the account's stored rows, so that the views are incomplete.

WITH streams AS (
    SELECT account, stream, max(id) AS last_run,
        max(CASE WHEN outcome IN ('ok', 'attention') AND {{ minutes_since("finished_at") }} >= -5 THEN finished_at END)
            AS succeeded_at
    FROM sync_runs WHERE command IN ('sync', 'serve') GROUP BY account, stream
), fresh AS (
    SELECT s.account, s.stream,
        CASE WHEN r.outcome = 'running' AND abs({{ minutes_since("r.alive_at") }}) >= 3
            THEN 'killed' ELSE r.outcome END AS outcome,
        CASE WHEN s.stream = 'webhooks' THEN (
                SELECT max(received_at) FROM sync_deliveries d
                WHERE d.account = s.account AND {{ minutes_since("received_at") }} >= -5
            )
            WHEN {{ minutes_since(stored_time("p.value")) }} < -5 THEN s.succeeded_at
            -- Runs that stop at --max-time count once, between them, they have covered everything.
            WHEN s.succeeded_at IS NULL OR {{ stored_time("p.value") }} > s.succeeded_at THEN {{ stored_time("p.value") }}
            ELSE s.succeeded_at
        END AS fresh_at
    FROM streams s
    JOIN sync_runs r ON r.id = s.last_run
    LEFT JOIN sync_state p ON p.account = s.account AND p.name = s.stream || ':as_of'
)
SELECT
    f.account, f.stream, CAST(f.outcome AS TEXT) AS last_outcome,
    CAST(f.fresh_at AS {{ timestamp }}) AS fresh_at,
    {{ minutes_since("f.fresh_at") }} AS age_minutes,
    CAST((
        SELECT count(*) FROM sync_problems p WHERE p.account = f.account AND p.stream = f.stream AND resolved_at IS NULL
    ) AS BIGINT) AS open_problems,
    CAST(a.fill_cursor IS NOT NULL OR a.filled_to < {{ mappers_revision }} AS {{ boolean }}) AS is_filling
FROM fresh f JOIN sync_accounts a ON a.account = f.account
