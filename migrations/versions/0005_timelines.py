"""Store each subscription's timeline, and what it is worked out from."""

from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
TEXT, FLAG, WHOLE, DAY, INSTANT = sa.Text(), sa.Boolean(), sa.BigInteger(), sa.Date(), sa.DateTime(timezone=True)

# A delivery came live if it was received while a receiver ran and no import did. Pruned runs leave that unknown.
WERE_LIVE = """
    UPDATE sync_deliveries SET is_live = TRUE WHERE EXISTS (
        SELECT 1 FROM sync_runs r WHERE r.account = sync_deliveries.account AND r.command = 'serve'
            AND r.started_at <= received_at AND (r.finished_at IS NULL OR r.finished_at >= received_at)
    ) AND NOT EXISTS (
        SELECT 1 FROM sync_runs r WHERE r.account = sync_deliveries.account AND r.command = 'import'
            AND r.started_at <= received_at AND (r.finished_at IS NULL OR r.finished_at >= received_at)
    )"""
# `forget` wrote a buyer's key and their records with one time. A record's key has a colon, and a buyer's has none.
WHOSE_RECORDS = """
    UPDATE sync_erasures SET buyer = (
        SELECT min(b.key) FROM sync_erasures b WHERE b.erased_at = sync_erasures.erased_at AND b.key NOT LIKE :record
    )"""


def column(name: str, type_: sa.types.TypeEngine[Any], comment: str) -> sa.Column[Any]:
    return sa.Column(name, type_, comment=comment)


def required(name: str, type_: sa.types.TypeEngine[Any], comment: str) -> sa.Column[Any]:
    return sa.Column(name, type_, comment=comment, nullable=False)


def index(name: str, table: str, columns: list[str], where: str | None = None) -> None:
    condition = sa.text(where) if where else None
    op.create_index(name, table, columns, postgresql_where=condition, sqlite_where=condition)


def upgrade() -> None:
    add_tables()
    add_columns()
    if op.get_bind().dialect.name == "postgresql":
        describe_anew()


def add_tables() -> None:
    op.create_table(
        "sync_subscriptions",
        required("account", KEY, "The account's name in the settings."),
        required("key", KEY, "The subscription's id, or `estimated-` and the id of its first sale."),
        required("member", KEY, "A hash that stands for one buyer of one product."),
        column("subscription_id", KEY, "The row of `customer_subscriptions`. Null if it is estimated."),
        required("source", TEXT, "`webhook` or `estimated`."),
        column("last_sale_id", KEY, "Its latest order."),
        column("product_id", KEY, "The product."),
        column("product_name", TEXT, "The product's name."),
        column("plan_id", KEY, "The plan that it is on."),
        column("plan_name", TEXT, "The plan's name."),
        column("billing_interval", TEXT, "`day`, `week`, `month` or `year`. Null if the period is not known."),
        column("billing_interval_count", WHOLE, "Intervals between two charges."),
        required("state", TEXT, "As in `bi_subscriptions`."),
        required("start_date", DAY, "The business day on which it began."),
        column("first_paid_date", DAY, "The business day of its first payment."),
        column("paid_through", DAY, "The business day on which its paid period ends."),
        column("end_date", DAY, "The business day on which it ended."),
        column("monthly_cents", WHOLE, "Its value a month, whatever its state."),
        column("currency", TEXT, "ISO currency of the monthly value."),
        column("due_at", INSTANT, "When time alone would change its state."),
        required("uses_catalogue_price", FLAG, "Whether a change of the plan's price could change it."),
        sa.PrimaryKeyConstraint("key", "account"),
        comment="Where each subscription stands.",
    )
    index("sync_subscriptions_by_member", "sync_subscriptions", ["member", "account"])
    index("sync_subscriptions_due", "sync_subscriptions", ["account", "due_at"], "due_at IS NOT NULL")
    op.create_table(
        "sync_subscription_charges",
        required("account", KEY, "The account's name in the settings."),
        required("sale_id", KEY, "The order, which may be known only from an event that lists it."),
        required("member", KEY, "A hash that stands for one buyer of one product."),
        column("subscription_id", KEY, "The row of `customer_subscriptions`. Null if the subscription is estimated."),
        required("kind", TEXT, "`purchase`, `renewal` or `plan_change`."),
        column("plan_id", KEY, "The plan that was charged."),
        column("gap_days", WHOLE, "The common period that had passed since the payment before it, on the same plan."),
        sa.PrimaryKeyConstraint("sale_id", "account"),
        comment="Which subscription each order belongs to.",
    )
    index("sync_subscription_charges_by_member", "sync_subscription_charges", ["member", "account"])
    op.create_table(
        "sync_mrr_movements",
        required("account", KEY, "The account's name in the settings."),
        required("member", KEY, "A hash that stands for one buyer of one product."),
        required("currency", KEY, "ISO currency of the amounts, or empty if it is not known."),
        required("month", DAY, "The month's first day."),
        column("product_id", KEY, "The product."),
        required("mrr_cents", WHOLE, "The change in MRR."),
        required("late_mrr_cents", WHOLE, "The change in the MRR that is late."),
        required("estimated_mrr_cents", WHOLE, "The change in the MRR that is estimated."),
        required("subscribers", WHOLE, "The change in subscribers."),
        required("unpriced_subscribers", WHOLE, "The change in subscribers whose MRR is not known."),
        required("new_mrr_cents", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        required("expansion_mrr_cents", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        required("contraction_mrr_cents", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        required("churned_mrr_cents", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        required("reactivation_mrr_cents", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        required("new_subscribers", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        required("churned_subscribers", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        required("reactivated_subscribers", WHOLE, "The member's part of that column of `bi_mrr_monthly`."),
        sa.PrimaryKeyConstraint("member", "account", "currency", "month"),
        comment="How a member's figures at a month's end differ from those a month before, where they do.",
    )
    op.create_table(
        "sync_plans",
        required("account", KEY, "The account's name in the settings."),
        required("plan_id", KEY, "The plan."),
        required("facts", TEXT, "Its period and price as the timelines used them, and where they came from, as JSON."),
        sa.PrimaryKeyConstraint("account", "plan_id"),
        comment="What is known of each plan that has subscribers. When that changes, they are worked out again.",
    )
    op.create_table(
        "sync_subscription_queue",
        required("account", KEY, "The account's name in the settings."),
        required("member", KEY, "The member that it probably belongs to, so that a member's rows are taken together."),
        required("table_name", KEY, "`sales`, `subscriptions` (plans), or `sync_subscriptions`."),
        required("record_id", KEY, "The id there."),
        sa.PrimaryKeyConstraint("account", "member", "table_name", "record_id"),
        comment="What has changed since its subscription was worked out.",
    )


def add_columns() -> None:
    op.add_column(
        "sync_accounts",
        column("utc_offset_minutes", WHOLE, "How far that time zone was ahead of UTC at the account's last run."),
    )
    op.add_column(
        "sync_deliveries",
        column("is_live", FLAG, "Whether the receiver got it, and not an import. Null where that is no longer known."),
    )
    op.add_column("sync_deliveries", column("subscription_id", KEY, "The subscription that it was booked for."))
    op.add_column(
        "sync_deliveries", column("subscription_event", TEXT, "What it says about that subscription, as JSON text.")
    )
    op.add_column(
        "sync_erasures",
        column("buyer", KEY, "For a record, its buyer's `key`. It keeps their subscription's charges together."),
    )
    index(
        "sync_deliveries_by_subscription",
        "sync_deliveries",
        ["subscription_id", "account"],
        "subscription_id IS NOT NULL",
    )
    op.execute(WERE_LIVE)
    op.execute(sa.text(WHOSE_RECORDS).bindparams(record="%:%"))
    for zone in op.get_bind().scalars(sa.text("SELECT DISTINCT timezone FROM sync_accounts")).all():
        minutes = (datetime.now(ZoneInfo(zone)).utcoffset() or timedelta()) // timedelta(minutes=1)
        dating = sa.text("UPDATE sync_accounts SET utc_offset_minutes = :minutes WHERE timezone = :zone")
        op.execute(dating.bindparams(minutes=minutes, zone=zone))


def describe_anew() -> None:
    op.create_table_comment(
        "customer_subscriptions",
        "One buyer's subscription that a delivery has named. `bi_subscriptions` has the estimated ones too.",
    )
    op.create_table_comment(
        "sync_state", "Checkpoints of the streams and of backfills, and what has been spent of the quota."
    )
    op.alter_column(
        "customer_subscriptions",
        "status",
        comment="The `state` of `bi_subscriptions`, with `waiting_payment` in place of `pending`.",
    )
    op.alter_column(
        "customer_subscriptions",
        "amount_cents",
        comment="The listed price at the latest paid charge, or of the plan that it has changed to.",
    )
    op.alter_column(
        "customer_subscriptions",
        "canceled_day",
        comment="The business day on which it was cancelled. Null unless it is now.",
    )
    op.alter_column(
        "sync_deliveries",
        "state",
        comment="`pending`, `booked`, `test`, `set_aside`, `held` (another store's), "
        "`unlinked` (names no subscription) or `unknown` (an event that kiwisync does not know).",
    )
