"""Give each catalogue table a history table, and rebuild the past versions from `sync_changes`."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import groupby, islice, pairwise
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0011"
down_revision = "0010"

TABLES = (
    *("products", "links", "bumps", "offers", "shipping_options", "event_settings", "event_batches", "subscriptions"),
    *("revenue_partners", "prices", "price_tiers", "variants", "custom_fields"),
)
AUDIT = ("first_seen_at", "changed_at", "deleted_at")
TICK = timedelta(microseconds=1)
Row = dict[str, Any]


class Instant(sa.TypeDecorator[datetime]):
    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


class Verbatim(sa.types.UserDefinedType[Any]):
    """This type converts nothing, so that a value which was mistyped by hand in SQLite cannot stop the upgrade."""

    cache_ok = True


def upgrade() -> None:
    for name in TABLES:
        rebuild(name, create(name))
    comment = "When the first complete listing of its catalogue had been stored. Null until then."
    op.add_column("sync_accounts", sa.Column("catalogue_loaded_at", Instant, comment=comment))
    accounts = sa.table("sync_accounts", sa.column("account"), sa.column("catalogue_loaded_at", Instant))
    for account in op.get_bind().scalars(sa.select(accounts.c.account)).all():
        op.execute(accounts.update().filter_by(account=account).values(catalogue_loaded_at=loaded_at(account)))


def create(name: str) -> sa.Table:
    found = sa.inspect(op.get_bind()).get_columns(name)
    # The audit columns end the declared table, so any that follow them are the user's own.
    own = found[: [it["name"] for it in found].index(AUDIT[0])]
    return op.create_table(
        f"{name}_history",
        *(sa.Column(it["name"], it["type"], comment=it.get("comment"), nullable=it["nullable"]) for it in own),
        sa.Column("valid_from", Instant, comment="When this version was first stored.", nullable=False),
        sa.Column(
            "valid_to", Instant, comment="When it was replaced or found to be gone. Null on the current version."
        ),
        sa.PrimaryKeyConstraint("account", *(() if name == "products" else ("product_id",)), "id", "valid_from"),
        comment=f"Every version of the rows of `{name}`. A deleted row has no current version.",
    )


def rebuild(name: str, history: sa.Table) -> None:
    bind = op.get_bind()
    types = {it.name: it.type for it in history.c if not it.name.startswith("valid_")}

    def columns(*times: str) -> list[sa.ColumnClause[Any]]:
        own = [sa.column(key, JSONB(True) if isinstance(it, JSONB) else Verbatim()) for key, it in types.items()]
        return [*own, *(sa.column(key, Instant) for key in times)]

    changes = changes_of(name)
    rows = [dict(row) for row in bind.execute(sa.table(name, *columns(*AUDIT)).select()).mappings()]
    rebuilt = (
        version
        for row in rows
        for version in versions(row, changes[row["account"], row.get("product_id", row["id"]), row["id"]], types)
    )
    insert = sa.table(history.name, *columns("valid_from", "valid_to")).insert()
    while batch := list(islice(rebuilt, 2000)):
        bind.execute(insert, batch)


def changes_of(name: str) -> dict[tuple[str, str, str], list[Any]]:
    query = sa.text(
        """SELECT c.account, c.record_id, c.row_id, c.action, c.field, c.old_value, c.new_value, c.changed_at, r.stream
        FROM sync_changes c LEFT JOIN sync_runs r ON r.id = c.run_id WHERE c.table_name = :name ORDER BY c.id"""
    ).columns(changed_at=Instant)
    changes = defaultdict(list)
    for change in op.get_bind().execute(query, {"name": name}):
        changes[change.account, change.record_id, change.row_id].append(change)
    return changes


def versions(row: Row, changes: Sequence[Any], types: Row) -> Iterator[Row]:
    """Yield a row's versions, by undoing all of its changes and then making them again in order."""
    first = {it.field: parsed(it.old_value, types[it.field]) for it in reversed(changes) if it.field in types}
    values = {key: row[key] for key in types} | first
    since: datetime | None = row["first_seen_at"]
    latest = row["first_seen_at"]

    def ended(at: datetime) -> Row:
        # The changes do not say what this counter was.
        return values | {"valid_from": since, "valid_to": at} | ({"sales_qty": None} if "sales_qty" in types else {})

    for (at, action, stream), group in groupby(changes, lambda it: (it.changed_at, it.action, it.stream)):
        new = values | {it.field: parsed(it.new_value, types[it.field]) for it in group if it.field in types}
        is_correction = action == "update" and stream == "payloads"
        if not is_correction and (action == "delete" or since is None or new != values):
            latest = max(at, latest + TICK)
            if since:
                yield ended(latest)
            since = None if action == "delete" else latest
        values = new
    if since and row["deleted_at"]:
        yield ended(max(row["deleted_at"], latest + TICK))
    elif since:
        yield values | {"valid_from": since, "valid_to": None}


def parsed(text: str | None, type_: sa.types.TypeEngine[Any]) -> Any:
    """Return the value that a change recorded as text, in the form that the database driver takes."""
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    if text is None:
        return None
    try:
        if isinstance(type_, sa.DateTime):
            moment = datetime.fromisoformat(text)
            return f"{moment:%Y-%m-%d %H:%M:%S.%f}" if is_sqlite else moment
        if isinstance(type_, sa.Boolean):
            return {"true": True, "false": False}[text]
        if isinstance(type_, sa.Integer):
            return int(text)
        if isinstance(type_, sa.Float | sa.Numeric):
            return float(text) if is_sqlite or isinstance(type_, sa.Float) else Decimal(text)
        return json.loads(text) if isinstance(type_, JSONB) else text
    except (ValueError, KeyError):  # The old value had been mistyped by hand.
        return None


def loaded_at(account: str) -> datetime | None:
    """Return when the first whole sync of the catalogue ended.

    If the log of runs no longer reaches back so far, the first load is taken to end at its first pause of an hour.
    """

    def times(query: str) -> list[datetime]:
        typed = sa.text(f"{query} AND account = :account ORDER BY 1").columns(at=Instant)
        return list(op.get_bind().scalars(typed, {"account": account}))

    seen = times("SELECT DISTINCT first_seen_at AS at FROM products WHERE TRUE")
    began = times("SELECT started_at AS at FROM sync_runs WHERE stream IN ('products', 'files')")
    if seen and (not began or seen[0] < began[0]):
        return next((one for one, following in pairwise(seen) if following - one > timedelta(hours=1)), seen[-1])
    whole = "stream = 'products' AND command = 'sync' AND outcome IN ('ok', 'attention') AND finished_at IS NOT NULL"
    return next(iter(times(f"SELECT finished_at AS at FROM sync_runs WHERE {whole}")), None)
