"""Which kind of source wins which column when several payloads describe one record.

A mapper only says what kind of source its payload is and when the record was updated. `PRECEDENCE` decides the rest,
for every platform. docs/guarantees.md shows the same table, and a test keeps the two equal.
"""

from enum import IntEnum
from typing import NamedTuple

from kiwisync.model import statuses
from kiwisync.model.records import Record, SourceKind


class Rule(IntEnum):
    """How strong a source's value for a column is. A value under a higher rule beats any value under a lower one."""

    GUESS = 0
    """The value is used only if no source states one."""
    FILLS_GAPS = 1
    """The value is used only if no better source has one. Among such values, the newest wins."""
    NEWEST = 2
    """The newest payload that has a value wins."""
    LATEST_FILE = 3
    """The export that was made last wins, because this column changes without moving the row's update time."""
    GREATEST = 4
    """The greatest value wins, whichever payload is newer."""


class Line(NamedTuple):
    """One line of `PRECEDENCE`, which gives each kind of source its rule for some columns."""

    table: str
    columns: str
    """The names are separated by spaces."""
    api: Rule
    webhook: Rule
    relay: Rule
    export: Rule


GUESS, FILLS_GAPS, NEWEST, LATEST_FILE, GREATEST = Rule
OTHERS = "*"

_STATUS = "status normalized_status updated_at"
# The API's times have seconds, and it names the currency of the charge.
_EXACT_IN_THE_API = "created_at sale_date approved_date refunded_at charge_amount_cents charge_currency confirmed"
_INVOICE = "invoice_id invoice_status invoice_issuer invoice_software invoice_amount_cents"
_COUPON = "coupon_code discount_percentage"
_RELEASE_OF_FUNDS = "funds_status deposit_date estimated_deposit_date"

# fmt: off
PRECEDENCE = (
    #    table                     columns            API       webhook     relay       export
    Line("sales",                  _STATUS,           NEWEST,   NEWEST,     NEWEST,     NEWEST),
    Line("sales",                  _EXACT_IN_THE_API, NEWEST,   FILLS_GAPS, FILLS_GAPS, FILLS_GAPS),
    Line("sales",                  _INVOICE,          NEWEST,   NEWEST,     FILLS_GAPS, LATEST_FILE),
    Line("sales",                  _COUPON,           NEWEST,   NEWEST,     FILLS_GAPS, LATEST_FILE),
    Line("sales",                  _RELEASE_OF_FUNDS, NEWEST,   NEWEST,     FILLS_GAPS, LATEST_FILE),
    Line("sales",                  "exported",        GREATEST, GREATEST,   GREATEST,   GREATEST),
    Line("customer_subscriptions", "raw_status",      NEWEST,   NEWEST,     NEWEST,     NEWEST),
    Line("customer_subscriptions", "updated_at",      GREATEST, GREATEST,   GREATEST,   GREATEST),
    Line("exported_subscriptions", "exported_after",  GREATEST, GREATEST,   GREATEST,   GREATEST),
    Line("exported_subscriptions", OTHERS,            NEWEST,   NEWEST,     NEWEST,     NEWEST),
    Line(OTHERS,                   OTHERS,            NEWEST,   NEWEST,     FILLS_GAPS, FILLS_GAPS),
)
# fmt: on

CHILDREN_ORDER = {SourceKind.EXPORT: 0, SourceKind.RELAY: 1, SourceKind.WEBHOOK: 1, SourceKind.API: 2}
"""A sale's buyer and splits do not change with its status, so the higher source wins them even if it is older."""

_LINES = {(line.table, column): line for line in PRECEDENCE for column in line.columns.split()}
_SUBSCRIPTION_RANKS = {"active": 1, "canceled": 2}


def rule_for(record: Record, kind: SourceKind, column: str) -> Rule:
    """Look up a column in `PRECEDENCE`. A value that its mapper calls uncertain gets a weaker rule."""
    line = _LINES.get((record.table, column)) or _LINES.get((record.table, OTHERS)) or _LINES[OTHERS, OTHERS]
    rule: Rule = getattr(line, kind)
    if column in record.uncertain:
        return GUESS if rule is FILLS_GAPS else FILLS_GAPS
    return rule


def status_rank(record: Record) -> int:
    """Return how advanced a record's status is, which decides between two payloads of the same time."""
    if record.table == "sales":
        return statuses.rank(record.row.get("status"))
    if record.table == "customer_subscriptions":
        return _SUBSCRIPTION_RANKS.get(record.row.get("raw_status", ""), 0)
    return int(record.table == "exported_subscriptions" and record.row.get("status") == "canceled")


def payment_stage(record: Record) -> int:
    """Return whether a sale is unpaid (0), paid (1) or returned (2). Only the API can move a sale to a lower stage."""
    return statuses.stage(record.row.get("status")) if record.table == "sales" else 0
