"""Every table and the views of money and MRR, held to the simulator's truth."""

import re
import time

from tests.support import truth
from tests.support.seller import RETURNS, day
from tests.support.site import wait_until


def verdict(trial, prelude, was_upgraded):
    """Lets things come to rest, and returns the differences. `prelude` is that of the last sync."""
    world, site, found = trial.world, trial.site, []
    world.unacknowledged += world.unsent_past
    wait_until(lambda: world.deliver(trial.receiver) or not world.unacknowledged, 300)
    wait_until(lambda: site.count("sync_deliveries", "state = 'pending'") == 0, 300)
    if trial.sync:
        trial.finish(trial.sync)
    if world.subscribers:  # nothing else tells of a cancellation whose delivery was lost
        trial.finish(importing := trial.start_import(world.subscriptions_export()))
        found += [f"the last import exited {importing.returncode}"] * (importing.returncode != 0)
    if trial.sync:
        output = trial.finish(quiet := site.spawn("sync", "--quiet", "--allow-mass-delete", prelude=prelude))
        found += [f"the quiet sync exited {quiet.returncode}: {output}"] * (quiet.returncode != 0)
    # `run` gets no such help. It must catch up by itself, as must the receiver with its subscribers.
    deadline = time.monotonic() + 60
    while differences(world) and time.monotonic() < deadline:
        time.sleep(2)
    trial.stop_receiver()
    trial.witness.look()
    log = (site.folder / "serve.log").read_text()
    found += [f"the receiver logged: {line}" for line in re.findall(r".*(?:Traceback|[Uu]nexpected [A-Z]).*", log)]
    found += _traces(world)
    return found + differences(world) + truth.repeated_history(site, was_upgraded) + trial.witness.unrecorded


def differences(world):
    site = world.site
    told = {(it.state["id"],) * 2: it.row for it in world.subscribers.values() if it.is_named}
    past = {body["Subscription"]["id"] for _, body in world.past.deliveries if body.get("Subscription")}
    rows = site.dicts("SELECT * FROM customer_subscriptions")
    return [
        *truth.differences(site, forgotten=world.forgotten),
        *truth.store_differences(site, forgotten=world.forgotten),
        *truth.compare("customer_subscriptions", told, [row for row in rows if row["id"] not in past]),
        *truth.compare("abandoned_carts", world.carts, site.dicts("SELECT * FROM abandoned_carts")),
        *_money(world),
        *_mrr(world),
        *site.open_problems(),
        *(f"a delivery is {it}" for it in site.column("SELECT state FROM sync_deliveries WHERE state <> 'booked'")),
    ]


def _traces(world):
    stored = world.site.everything() if world.forgotten else ""
    return [f"{it} outlived forget" for values in world.forgotten.values() for it in values if it.lower() in stored]


def _money(world):
    moved, earned = [], []
    for sale in map(world.kiwify.sales.get, world.kiwify.sales.entries):
        key, net = sale["id"], sale["net_amount"]
        if sale["approved_date"]:
            moved.append((key, "sale", day(sale["approved_date"]), net))
        if sale["status"] in RETURNS:
            moved.append((key, RETURNS[sale["status"]], day(sale["refunded_at"] or sale["updated_at"]), -net))
        if sale["status"] == "paid":
            earned.append((key, day(sale["created_at"]), net))
    return [
        *_compare(world.site, "SELECT sale_id, movement, movement_date, amount FROM bi_money_movements", moved),
        *_compare(world.site, "SELECT id, sale_date, net_amount FROM bi_sales WHERE outcome = 'paid'", earned),
    ]


def _mrr(world):
    true = world.past.true_by_month()
    this_month = max(world.past.month_ends)
    true[this_month] = true.get(this_month, 0) + sum(
        it.price for it in world.subscribers.values() if not it.canceled_at
    )
    found = _compare(world.site, "SELECT month, mrr FROM bi_mrr_monthly WHERE mrr > 0", true.items())
    today = "SELECT sum(mrr) FROM bi_subscriptions WHERE state IN ('active', 'late')"
    found += _compare(world.site, today, [(true[this_month],)])
    return found + [f"the MRR's movements of {month} do not add up" for month in world.past.unbalanced_months()]


def _compare(site, query, true):
    """The last column is money."""
    stored = [(*map(truth.plain, row[:-1]), row[-1] and round(row[-1] * 100)) for row in site.rows(query)]
    view = query.partition(" FROM ")[2].split()[0]
    found = [f"{view} lacks {row}" for row in set(true) - set(stored)]
    found += [f"{view} has {row}" for row in set(stored) - set(true)]
    return found + [f"{view} has a row twice"] * (len(stored) != len(set(stored)))
