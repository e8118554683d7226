"""These tables hold subscriptions as computed from charges and events.

The views read them, and `replay` rebuilds them.
"""

import sqlalchemy as sa

from kiwisync.store.schema.columns import account, currency, day, flag, instant, key, metadata, text, whole

_DUE = sa.text("due_at IS NOT NULL")

MOVEMENTS = {
    "mrr_cents": "MRR",
    "late_mrr_cents": "the MRR that is late",
    "estimated_mrr_cents": "the MRR that is estimated",
    "subscribers": "subscribers",
    "unpriced_subscribers": "subscribers whose MRR is not known",
}
CAUSES = (
    *(f"{cause}_mrr_cents" for cause in ("new", "expansion", "contraction", "churned", "reactivation")),
    *(f"{cause}_subscribers" for cause in ("new", "churned", "reactivated")),
)


def _member() -> sa.Column[str]:
    column: sa.Column[str] = key("member", "A hash that stands for one buyer of one product.", required=True)
    return column


subscriptions = sa.Table(
    "sync_subscriptions",
    metadata,
    account(),
    key(
        "key",
        "The id of the subscription or of its exported row, or `estimated-` and the id of its first sale.",
        required=True,
    ),
    _member(),
    key("subscription_id", "The row of `customer_subscriptions`. Null if it is estimated."),
    text("source", "`webhook`, `export` or `estimated`.", required=True),
    key("last_sale_id", "Its latest order."),
    key("product_id", "The product."),
    text("product_name", "The product's name."),
    key("plan_id", "The plan that it is on."),
    text("plan_name", "The plan's name."),
    text("billing_interval", "`day`, `week`, `month` or `year`. Null if the period is not known."),
    whole("billing_interval_count", "Intervals between two charges."),
    text("state", "As in `bi_subscriptions`.", required=True),
    day("start_date", "The business day on which it began.", required=True),
    day("first_paid_date", "The business day of its first payment."),
    day("paid_through", "The business day on which its paid period ends."),
    day("end_date", "The business day on which it ended."),
    whole("monthly_cents", "Its value a month, whatever its state."),
    currency("the monthly value"),
    instant("due_at", "When time alone would change its state."),
    flag("uses_catalogue_price", "Whether a change of the plan's price could change it.", required=True),
    text("exports", "The ids of its rows in `exported_subscriptions`, with spaces between them."),
    flag("is_referred", "Whether the account is only its affiliate. The views then leave it out."),
    text("access_reason", "The `reason` in `customer_access`. Null if it was never paid for or tried."),
    instant("access_until", "When that access ends, unless a payment comes first."),
    sa.PrimaryKeyConstraint("key", "account"),
    sa.Index("sync_subscriptions_by_member", "member", "account"),
    sa.Index("sync_subscriptions_due", "account", "due_at", postgresql_where=_DUE, sqlite_where=_DUE),
    comment="Where each subscription stands.",
)
charges = sa.Table(
    "sync_subscription_charges",
    metadata,
    account(),
    key("sale_id", "The order, which may be known only from an event that lists it.", required=True),
    _member(),
    key("subscription_id", "The row of `customer_subscriptions`. Null if the subscription is estimated."),
    text("kind", "`purchase`, `renewal` or `plan_change`.", required=True),
    key("plan_id", "The plan that was charged."),
    whole("gap_days", "The common period that had passed since the payment before it, on the same plan."),
    sa.PrimaryKeyConstraint("sale_id", "account"),
    sa.Index("sync_subscription_charges_by_member", "member", "account"),
    comment="Which subscription each order belongs to.",
)
movements = sa.Table(
    "sync_mrr_movements",
    metadata,
    account(),
    _member(),
    key("currency", "ISO currency of the amounts, or empty if it is not known.", required=True),
    day("month", "The month's first day.", required=True),
    key("product_id", "The product."),
    *(whole(name, f"The change in {what}.", required=True) for name, what in MOVEMENTS.items()),
    *(whole(name, "The member's part of that column of `bi_mrr_monthly`.", required=True) for name in CAUSES),
    sa.PrimaryKeyConstraint("member", "account", "currency", "month"),
    comment="How a member's figures at a month's end differ from those a month before, where they do.",
)
plans = sa.Table(
    "sync_plans",
    metadata,
    account(),
    key("plan_id", "The plan.", required=True),
    text("facts", "Its period and price as the timelines used them, and where they came from, as JSON.", required=True),
    sa.PrimaryKeyConstraint("account", "plan_id"),
    comment="What is known of each plan that has subscribers. When that changes, they are worked out again.",
)
queue = sa.Table(
    "sync_subscription_queue",
    metadata,
    account(),
    key("member", "The member that it probably belongs to, so that a member's rows are taken together.", required=True),
    key("table_name", "`sales`, `subscriptions` (plans), or `sync_subscriptions`.", required=True),
    key("record_id", "The id there.", required=True),
    sa.PrimaryKeyConstraint("account", "member", "table_name", "record_id"),
    comment="What has changed since its subscription was worked out.",
)
