"""These tables record kiwisync's own work, such as its runs, positions, raw payloads, deliveries and problems."""

import sqlalchemy as sa

from kiwisync.store.schema.columns import account, flag, instant, json, key, metadata, serial, text, whole

OPEN = sa.text("resolved_at IS NULL")
_NAMING = sa.text("subscription_id IS NOT NULL")
WAITING = sa.text("state IN ('pending', 'held', 'unlinked')")

accounts = sa.Table(
    "sync_accounts",
    metadata,
    account(),
    text("platform", "The account's platform.", required=True),
    key("external_id", "The platform's account id that the name stands for."),
    text("timezone", "The business time zone of its `sale_date` values.", required=True),
    text("holder", "A token of the run that last took the account. No other run may write."),
    whole(
        "filled_to",
        "The revision of the mappers that its stored rows agree with. An upgrade brings it up to date.",
        required=True,
    ),
    text(
        "fill_cursor",
        "Where the filling of its rows after an upgrade stands, as JSON text. Null when none is under way.",
    ),
    whole("utc_offset_minutes", "How far that time zone was ahead of UTC at the account's last run."),
    instant(
        "catalogue_loaded_at", "When the first complete listing of its catalogue had been stored. Null until then."
    ),
    sa.PrimaryKeyConstraint("account"),
    sa.UniqueConstraint("platform", "external_id", name="sync_accounts_identity"),
    comment="Every account that has written here.",
)
runs = sa.Table(
    "sync_runs",
    metadata,
    serial(),
    account(),
    text(
        "stream",
        "A stream such as `products`, `sales` or `webhooks`, or `files` (imports) or `payloads` (replays).",
        required=True,
    ),
    text("command", "The command, such as `sync`, `import` or `serve`. The passes of `run` are syncs.", required=True),
    text("outcome", "`running`, `ok`, `stopped`, `skipped`, `attention`, `failed` or `killed`.", required=True),
    instant("started_at", "When it began.", required=True),
    instant("finished_at", "When it ended. Null if it is running or was killed."),
    whole("rows_inserted", "Rows inserted."),
    whole("rows_updated", "Rows updated or restored."),
    whole("rows_deleted", "Rows marked as deleted."),
    whole("rows_unchanged", "Rows compared and found equal."),
    whole("requests", "Requests sent."),
    json("requests_by_status", "Requests by HTTP status; `error` counts those with no reply."),
    whole("retries", "Requests that were repeated after a wait."),
    whole("latency_median_ms", "Median time of a request."),
    whole("latency_p95_ms", "95th percentile of that time."),
    text("message", "The error, or what needs a look."),
    instant("alive_at", "The last heartbeat of the `run` or `serve` that it is part of. Null for other commands."),
    text("process", "A hash that stands for the machine, and the number of the process."),
    whole("refused", "Requests that a receiver refused for a wrong signature or token."),
    sa.Index("sync_runs_by_account", "account", "stream", "started_at"),
    comment="One run of one account and stream.",
)
changes = sa.Table(
    "sync_changes",
    metadata,
    serial(),
    whole("run_id", "The row of `sync_runs`, which may have been pruned since.", required=True),
    account(),
    key("table_name", "The changed table.", required=True),
    key("record_id", "The product, sale or other root that the row belongs to.", required=True),
    key("row_id", "The changed row's `id`.", required=True),
    text("action", "`update`, `delete` or `restore`.", required=True),
    text("field", "The changed column; `deleted_at` for the deletion or restore itself.", required=True),
    text("old_value", "The value before, as text."),
    text("new_value", "The value after, as text."),
    instant("changed_at", "When the change was stored.", required=True),
    sa.Index("sync_changes_by_row", "account", "table_name", "record_id", "row_id"),
    comment="The history: one row for each changed field. Inserts are not listed: see `first_seen_at`.",
)
problems = sa.Table(
    "sync_problems",
    metadata,
    serial(),
    account(),
    key("stream", "A stream such as `products`, `sales` or `webhooks`, or `files`.", required=True),
    key("record_id", "The record, or a name for what has no id.", required=True),
    key(
        "kind",
        "What went wrong, such as `set_aside` or `count_mismatch`.",
        required=True,
    ),
    text("origin", "`api`, `file` or `webhook`.", required=True),
    text("message", "What is wrong.", required=True),
    text("payload_kind", "The shape of the payload."),
    text("payload", "The payload that was set aside, as JSON text."),
    whole("run_id", "The run that last met it.", required=True),
    instant("first_seen_at", "When it was first met.", required=True),
    instant("last_seen_at", "When it was last met.", required=True),
    instant("resolved_at", "When a good read or `kiwisync dismiss` closed it. Null while it is open."),
    sa.Index(
        "sync_problems_open",
        *("account", "stream", "record_id", "kind"),
        unique=True,
        postgresql_where=OPEN,
        sqlite_where=OPEN,
    ),
    sa.Index("sync_problems_by_record", "record_id", "account"),
    comment="What could not be read or checked.",
)
payloads = sa.Table(
    "sync_payloads",
    metadata,
    account(),
    key("table_name", "The record's root table.", required=True),
    key("record_id", "The record's id.", required=True),
    key("slot", "Which source and shape this is the newest payload of.", required=True),
    text("kind", "The shape of the payload.", required=True),
    text("payload", "The payload as JSON text, unknown fields included.", required=True),
    instant("stored_at", "When it was stored.", required=True),
    sa.PrimaryKeyConstraint("record_id", "account", "table_name", "slot"),
    comment="The payloads that each record's rows are made from.",
)
deliveries = sa.Table(
    "sync_deliveries",
    metadata,
    serial(),
    account(),
    text("kind", "`webhook` or `normalized`.", required=True),
    key("digest", "A hash of the body, by which a repeat is known.", required=True),
    text(
        "state",
        "`pending`, `booked`, `test`, `set_aside`, `held` (another store's), `unlinked` (names no subscription) or "
        "`unknown` (an event that kiwisync does not know).",
        required=True,
    ),
    text("event", "The event's name."),
    key("sale_id", "The order that it is about."),
    text("payload", "The body, as JSON text.", required=True),
    instant("received_at", "When it was first received.", required=True),
    instant("processed_at", "When it reached its state."),
    flag("is_live", "Whether the receiver got it, and not an import. Null where that is no longer known."),
    key("subscription_id", "The subscription that it was booked for."),
    text("subscription_event", "What it says about that subscription, as JSON text."),
    sa.Index(
        "sync_deliveries_by_subscription", "subscription_id", "account", postgresql_where=_NAMING, sqlite_where=_NAMING
    ),
    sa.UniqueConstraint("account", "digest", name="sync_deliveries_once"),
    sa.Index("sync_deliveries_waiting", "account", "state", "id", postgresql_where=WAITING, sqlite_where=WAITING),
    comment="Every authentic webhook, once.",
)
delivered = sa.Table(
    "sync_delivered",
    metadata,
    account(),
    key("product_id", "The product.", required=True),
    instant("paid_at", "The end of the minute in which that sale was paid.", required=True),
    sa.PrimaryKeyConstraint("account", "product_id"),
    comment="Each product's newest paid sale of which the receiver has heard. Later ones show lost deliveries.",
)

checks = sa.Table(
    "sync_checks",
    metadata,
    account(),
    key("product_id", "The product.", required=True),
    text("list_digest", "A hash of its list item at that time, or `gone`. Null if the read failed."),
    instant("checked_at", "When it was last read in full, or that was tried.", required=True),
    sa.PrimaryKeyConstraint("account", "product_id"),
    comment="When each product was last checked, which orders the next run.",
)
state = sa.Table(
    "sync_state",
    metadata,
    account(),
    key("name", "What the position is of.", required=True),
    text("value", "The position, as JSON text.", required=True),
    sa.PrimaryKeyConstraint("account", "name"),
    comment="Checkpoints of the streams and of backfills, and what has been spent of the quota.",
)
names = sa.Table(
    "sync_names",
    metadata,
    account(),
    key("kind", "`product`, `offer` or `plan`.", required=True),
    key("id", "Its id on the platform.", required=True),
    text("name", "Its name on that sale.", required=True),
    instant("seen_at", "When its newest sale was ordered.", required=True),
    sa.PrimaryKeyConstraint("account", "kind", "id"),
    comment="The newest name of whatever has been sold, for what the catalogue does not have.",
)
erasures = sa.Table(
    "sync_erasures",
    metadata,
    key("key", "A forgotten buyer's pseudonym, or the table and id of one of their records.", required=True),
    instant("erased_at", "When they were forgotten.", required=True),
    key("buyer", "For a record, its buyer's `key`. It keeps their subscription's charges together."),
    sa.PrimaryKeyConstraint("key"),
    sa.Index("sync_erasures_by_buyer", "buyer"),
    comment="Whose personal data must never be stored again.",
)
