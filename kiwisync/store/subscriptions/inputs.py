"""This module reads all that is stored about the subscribers whom some changed records concern."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime

import msgspec
import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.metrics.subscriptions.facts import Charge, ExportedSubscription, Listing, WebhookSubscription
from kiwisync.metrics.subscriptions.subscribers import group
from kiwisync.metrics.subscriptions.subscription import Subscriber
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import EXPORTED, Row
from kiwisync.model.statuses import EVER_PAID
from kiwisync.store import bulk, erasure
from kiwisync.store.schema import timelines
from kiwisync.store.schema.bookkeeping import deliveries, erasures
from kiwisync.store.schema.recurring import customer_subscriptions, exported_subscriptions, listed_subscriptions
from kiwisync.store.schema.sales import PAID, sale_returns, sales
from kiwisync.store.subscriptions import listings
from kiwisync.store.subscriptions.queue import SALE, SUBSCRIPTION, Item

_OF_A_SALE = (
    *("id", "status", "confirmed", "created_at", "approved_date", "sale_type", "deleted_at"),
    *("charge_amount_cents", "product_base_price_cents", "product_base_currency", "charge_currency", "currency"),
    *("plan_id", "plan_name", "subscription_id", "product_id", "product_name", "customer_key"),
)
_OF_A_DELIVERY = ("subscription_event", "received_at", "is_live")
_OF_A_LISTED = [column.name for column in listed_subscriptions.c if not column.info.get("personal")]
_RESULTS = (timelines.subscriptions, timelines.charges, timelines.movements)
_decode = msgspec.json.Decoder(SubscriptionEvent).decode


@dataclass
class Inputs:
    """This holds some subscribers, by key, and the rows that recomputing them may change."""

    subscribers: dict[str, Subscriber] = field(default_factory=dict)
    subscription_rows: dict[str, Row] = field(default_factory=dict)
    """These are the rows of `customer_subscriptions`, by id."""
    results: dict[sa.Table, list[Row]] = field(default_factory=dict)
    """These are the results that are stored for these subscribers so far, by table."""


def gather(connection: sa.Connection, account: str, items: Iterable[Item]) -> Inputs:
    """Return the inputs of every subscriber whom the queued items concern.

    A sale leads to its subscription, that to its events, and those to other sales. The links are followed until nothing
    new turns up.
    """
    changed = list(items)
    sale_ids = {item.record_id for item in changed if item.table_name == SALE}
    keys = {item.record_id for item in changed if item.table_name == SUBSCRIPTION}
    inputs, subscribers = Inputs(results={table: [] for table in _RESULTS}), set[str]()
    charges: list[Charge] = []
    webhook: list[WebhookSubscription] = []
    events: list[SubscriptionEvent] = []
    exported: dict[str, ExportedSubscription] = {}
    customers: set[str] = set()
    asked: tuple[set[str], ...] = (set(), set(), set(), set())
    linked: set[str] = set()

    def ask(table: sa.Table, by: str, values: Collection[str], *names: str) -> bulk.Answer[list[Row]]:
        return bulk.ask_rows(connection, table, account, by, values, names)

    while sale_ids or keys or subscribers or customers:
        for done, new in zip(asked, (sale_ids, keys, subscribers, customers), strict=True):
            done |= new
        sold, subscribed = ask(sales, "id", sale_ids, *_OF_A_SALE), ask(customer_subscriptions, "id", keys)
        returned = ask(sale_returns, "sale_id", sale_ids, "sale_id", "id", "movement", "moved_at", "deleted_at")
        delivered = ask(deliveries, "subscription_id", keys, *_OF_A_DELIVERY)
        from_api = ask(listed_subscriptions, "id", keys, *_OF_A_LISTED)
        owners = [
            ask(timelines.charges, "sale_id", sale_ids - linked, "member"),
            ask(timelines.subscriptions, "key", keys, "member"),
        ]
        stored = {table: ask(table, "member", subscribers) for table in _RESULTS}
        in_files = [
            ask(exported_subscriptions, "id", {key for key in keys if key.startswith(EXPORTED)}),
            ask(exported_subscriptions, "customer_key", customers),
        ]

        live = [row for row in subscribed() if row["deleted_at"] is None]
        rows = [row for row in sold() if row["created_at"]]
        listed = [row for found in in_files for row in found() if not (row["deleted_at"] or row["id"] in exported)]
        in_list = from_api()
        their_charges = ask(sales, "subscription_id", [row["id"] for row in in_list], "id")
        versions = listings.refresh(connection, account, in_list)
        buyers = _forgotten_buyers(
            connection,
            {sales: rows, customer_subscriptions: live, exported_subscriptions: listed, listed_subscriptions: in_list},
        )
        exported |= {row["id"]: _exported(row, buyers) for row in listed}
        their_sales, their_keys = _bought_by(connection, account, {row["customer_key"] for row in listed} - {None})
        erased = _erased_records(connection, set(filter(None, buyers.values())))
        their_sales |= erased[sales.name] | {row["id"] for row in their_charges()}
        their_keys |= erased[customer_subscriptions.name] | erased[exported_subscriptions.name]
        returns = _returns(returned())
        charges += [_charge(row, buyers)._replace(returns=returns.get(row["id"], ())) for row in rows]
        webhook += [_webhook_subscription(row, buyers) for row in live]
        webhook += [_listed_subscription(row, buyers, versions[row["id"]]) for row in in_list]
        events += [_event(row) for row in delivered()]
        inputs.subscription_rows |= {row["id"]: row for row in live}
        for table in _RESULTS:
            inputs.results[table] += stored[table]()

        inputs.subscribers = group(webhook, events, charges, exported.values())
        linked = {row["sale_id"] for row in inputs.results[timelines.charges]}
        sale_ids = linked.union(their_sales, *(event.order_ids for event in events)) - asked[0]
        keys = {charge.subscription_id or "" for charge in charges} - {""}
        keys |= {row["subscription_id"] for row in inputs.results[timelines.subscriptions] if row["subscription_id"]}
        keys |= {key for row in inputs.results[timelines.subscriptions] for key in (row["exports"] or "").split()}
        keys = (keys | their_keys | exported.keys()) - asked[1]
        customers = {row["customer_key"] for row in (*live, *rows, *listed) if row["customer_key"]} - asked[3]
        subscribers = {*inputs.subscribers, *(row["member"] for found in owners for row in found())} - asked[2]
    return inputs


def _bought_by(connection: sa.Connection, account: str, buyers: Collection[str]) -> tuple[set[str], set[str]]:
    """Return the ids of these buyers' paid sales and of their subscriptions. Only the buyer links an export to them."""
    if not buyers:
        return set(), set()
    # The account is checked here and not in SQL, where it would lead SQLite to read all of the account's paid sales.
    sold = bulk.ask_rows(connection, sales, None, "customer_key", buyers, ["account", "id"], PAID.text)
    subscribed = bulk.ask_rows(connection, customer_subscriptions, account, "customer_key", buyers, ["id"])
    return {row["id"] for row in sold() if row["account"] == account}, {row["id"] for row in subscribed()}


def _forgotten_buyers(connection: sa.Connection, found: dict[sa.Table, list[Row]]) -> dict[str, str | None]:
    """Return a substitute buyer key, by erasure key, for each row whose buyer was erased by `forget`.

    That buyer's charges must still be grouped together, or `forget` would change the totals.
    """
    keyless = [
        erasure.record_key(table.name, row["id"])
        for table, rows in found.items()
        for row in rows
        if row["customer_key"] is None
    ]
    return erasure.buyers_of(connection, keyless)


def _erased_records(connection: sa.Connection, buyers: Collection[str]) -> dict[str, set[str]]:
    """Return the ids of these erased buyers' records, by table. The records themselves no longer name the buyer."""
    found = defaultdict(set)
    for row in bulk.ask_rows(connection, erasures, None, "buyer", buyers, ["key"])() if buyers else ():
        table, _, record_id = row["key"].partition(":")
        found[table].add(record_id)
    return found


def _returns(rows: Iterable[Row]) -> dict[str, tuple[tuple[str, datetime], ...]]:
    """Return each sale's refunds, chargebacks and reversals, in order.

    A reversal that another return follows at once only changes the kind of the return, and is left out.
    """
    found: dict[str, tuple[tuple[str, datetime], ...]] = {}
    for row in sorted((it for it in rows if it["deleted_at"] is None), key=lambda it: (it["moved_at"], int(it["id"]))):
        earlier = (it for it in found.get(row["sale_id"], ()) if it != ("reversal", row["moved_at"]))
        found[row["sale_id"]] = (*earlier, (row["movement"], row["moved_at"]))
    return found


def _is_referred(row: Row) -> bool:
    return (row["sale_type"] or "").lower() in ("affiliate", "afiliado")


def _charge(row: Row, buyers: dict[str, str | None]) -> Charge:
    is_live, status = row["deleted_at"] is None, row["status"]
    return Charge(
        row["id"],
        row["created_at"],
        paid_at=(row["approved_date"] or row["created_at"]) if is_live and status in EVER_PAID else None,
        price_cents=row["product_base_price_cents"],
        currency=row["product_base_currency"] or row["charge_currency"] or row["currency"],
        plan_id=row["plan_id"] if is_live else None,
        plan_name=row["plan_name"],
        is_confirmed=bool(row["confirmed"]) or not is_live,  # No event may restore a removed sale.
        subscription_id=row["subscription_id"],
        product_id=row["product_id"],
        product_name=row["product_name"],
        buyer=row["customer_key"] or buyers.get(erasure.record_key(sales.name, row["id"])),
        is_free=row["charge_amount_cents"] == 0,
        is_referred=_is_referred(row),
    )


def _webhook_subscription(row: Row, buyers: dict[str, str | None]) -> WebhookSubscription:
    buyer = row["customer_key"] or buyers.get(erasure.record_key(customer_subscriptions.name, row["id"]))
    return WebhookSubscription(row["id"], row["product_id"], row["product_name"], buyer, row["start_date"])


def _listed_subscription(row: Row, buyers: dict[str, str | None], versions: list[Listing]) -> WebhookSubscription:
    buyer = row["customer_key"] or buyers.get(erasure.record_key(listed_subscriptions.name, row["id"]))
    start = row["started_at"]
    return WebhookSubscription(row["id"], row["product_id"], row["product_name"], buyer, start, tuple(versions))


def _exported(row: Row, buyers: dict[str, str | None]) -> ExportedSubscription:
    return ExportedSubscription(
        **{name: row[name] for name in ("id", "started_at", "product_id", "product_name", "plan_name", "price_cents")},
        buyer=row["customer_key"] or buyers.get(erasure.record_key(exported_subscriptions.name, row["id"])),
        last_payment_at=row["last_payment_at"],
        period_start=row["current_period_start"],
        period_end=row["current_period_end"],
        status=row["status"],
        ended_at=row["canceled_at"] or row["ended_at"],
        exported_after=row["exported_after"],
        is_referred=_is_referred(row),
    )


def _event(row: Row) -> SubscriptionEvent:
    return replace(_decode(row["subscription_event"]), stored_at=row["received_at"], is_live=bool(row["is_live"]))
