"""Every table, the catalogue's history and the views of money, MRR and access, held to the simulator's truth."""

import re
import time

from tests.soak import access, figures
from tests.support import truth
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
    found += traces(world)
    found += [line for log in world.catalogues.values() for line in log.differences(site)]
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
        *figures.money_differences(world),
        *figures.mrr_differences(world),
        *access.differences(world),
        *site.open_problems(),
        *(f"a delivery is {it}" for it in site.column("SELECT state FROM sync_deliveries WHERE state <> 'booked'")),
    ]


def traces(world):
    stored = world.site.everything() if world.forgotten else ""
    return [f"{it} outlived forget" for values in world.forgotten.values() for it in values if it.lower() in stored]
