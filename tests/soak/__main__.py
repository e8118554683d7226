"""Inject faults while the upstream keeps changing, then hold every table to the simulator's truth.

    python -m tests.soak [--faults 200] [--seed 1] [--break-writer]

The seed fixes the order of faults; where each one strikes also depends on timing. All traffic is on loopback.
"""

import argparse
import contextlib
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from datetime import datetime, timedelta

import httpx

from kiwisync.simulator import Simulator, invent, orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from tests.support import postgres, truth
from tests.support.site import TOKEN, Site, wait_until

REPLIES = {
    "429": 429,
    "5xx": 503,
    "reset": "reset",
    "truncated": "truncate",
    "stalled": "stall",
    "trickling": "trickle",
}
ANYWHERE = [*REPLIES, "expired token", "kill -9 sync", "kill -9 receiver", "overlapping run", "reordered webhooks"]
ON_POSTGRESQL = ["restart", "dropped connections"]
# Time-outs of a second, so that stalled and trickling replies do not take a minute each. And margins of seconds: with
# the real ones, the last sync would read again all that changed during the soak, and hide a position that ran ahead.
HASTY = """
from kiwisync.fetch import session
from kiwisync.streams.sales import stream
session.TIMEOUT, session.BODY_SECONDS = session.httpx.Timeout(1.5), 1.5
stream._CLOCK_MARGIN = stream._VISIBILITY_MARGIN = 2000
"""
BROKEN_WRITER = """
from kiwisync.store import bulk
update = bulk.update
bulk.update = lambda connection, table, names, rows: update(connection, table, names, rows[1:])
"""
CHILDREN = {"kiwify": "offers", "chargefy": "prices", "recurrente": "prices", "selectwin": "variants"}


class Soak:
    def __init__(self, site, server, seed, defect):
        self.site, self.server, self.random, self.defect = site, server, random.Random(seed), defect
        self.kiwify = site.add(Kiwify, 20, webhook_token=TOKEN)
        self.kiwify.sales.shuffle_ties, self.kiwify.sales.descending = True, seed % 2 == 0
        self.kiwify.add_sales(3000, days=500)
        for kind in (Chargefy, Recurrente, Selectwin):
            site.add(kind, 12).page_cap = 5
        for upstream in site.upstreams.values():
            upstream.latency = (0.05, 0.25)  # so that a run lasts long enough for a fault to meet it
        site.simulator.stall_seconds = 3
        self.club = list(self.kiwify.products.values())[1]
        self.removed, self.unacknowledged, self.sent = [], [], []
        self.subscriptions, self.paid_for, self.carts, self.exits = {}, {}, {}, Counter()
        assert site.spawn("migrate").wait(60) == 0
        self.receiver = site.serve()
        self.run, self.witness = self.start(), truth.Witness(site)

    def start(self):
        return self.site.spawn("sync", "--quiet", prelude=HASTY + self.defect)

    def finish(self, process):
        output = process.communicate(timeout=300)[0]
        self.exits[process.returncode] += 1
        assert "Traceback" not in output, output
        assert "Unexpected" not in output, output
        # Every fault of the API passes, so only the loss of the database may fail a run.
        assert process.returncode in (0, 3, 4, -signal.SIGKILL) or "PostgreSQL" in output, output
        return output

    def keep_going(self, until):
        """Go on changing the upstream, with a sync always running, until the condition holds."""
        deadline = time.monotonic() + 120
        while not until():
            assert time.monotonic() < deadline, "the sync makes no progress"
            if self.run.poll() is not None:
                self.finish(self.run)
                self.run = self.start()
            self.change_upstream()
            time.sleep(0.05)

    def meet_a_run(self):
        seen = len(self.kiwify.requests) + self.random.randint(3, 25)
        self.keep_going(lambda: len(self.kiwify.requests) >= seen and self.run.poll() is None)

    def overlap(self):
        """The first run may end before the second has started, so this tries until one is turned away."""
        for _ in range(20):
            second = self.start()
            self.finish(second)
            if second.returncode == 4:
                return
            self.meet_a_run()
        raise AssertionError("no overlapping run was turned away")

    def strike(self, fault):
        self.meet_a_run()
        self.witness.look()
        if fault in REPLIES:
            upstream = self.random.choice([self.kiwify, *self.site.upstreams.values()])
            upstream.fail(REPLIES[fault])
            self.keep_going(lambda: not upstream.pending_faults)
        elif fault == "expired token":
            self.kiwify.tokens.clear()
        elif fault == "kill -9 sync":
            self.run.kill()
        elif fault == "kill -9 receiver":
            self.receiver.process.kill()
            self.receiver.process.wait()
            self.sell()
            self.receiver = self.site.serve()
        elif fault == "overlapping run":
            self.overlap()
        elif fault == "reordered webhooks":
            self.unacknowledged += self.random.sample(self.sent, min(len(self.sent), 15))
        elif fault == "restart":
            self.server.stop()
            self.sell()
            self.deliver()
            self.server.start()
        else:
            with postgres.connect(self.site.url) as admin:
                admin.execute(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'kiwisync'"
                )
        self.deliver()

    def change_upstream(self):
        upstream = self.random.choice(list(self.site.upstreams.values()))
        with upstream.lock:
            self.edit(upstream)
        with self.kiwify.lock:
            self.sell()

    def edit(self, upstream):
        product, roll = self.random.choice(list(upstream.products.values())), self.random.random()
        children = product[CHILDREN[upstream.platform]]
        if roll < 0.1 and len(upstream.products) > 10:
            self.removed.append((upstream.products, upstream.products.pop(product["id"])))
        elif roll < 0.2 and len(children) > 1:
            self.removed.append((children, children.pop()))
        elif roll < 0.35 and self.removed:
            home, item = self.removed.pop(self.random.randrange(len(self.removed)))
            home.append(item) if isinstance(home, list) else home.update({item["id"]: item})
        elif roll < 0.4 and len(upstream.products) < 24:
            upstream.add_products(1)
        elif roll < 0.7 and children:
            priced = children[0].get("pricing", children[0])
            field = next(key for key in ("price", "unit_amount", "amount_in_cents", "unitPrice") if key in priced)
            priced[field] = self.random.choice(invent.PRICES)
        else:
            product["name"] = f"Produto {self.random.randrange(1000)}"

    def sell(self):
        kiwify, roll, now = self.kiwify, self.random.random(), self.site.clock.now()
        if roll < 0.3:
            self.tell(kiwify.add_sale(status="waiting_payment"))
        elif roll < 0.35:  # visible only now, though made days ago
            kiwify.add_sale(now - timedelta(days=self.random.uniform(2, 400)), status="refused")
        elif roll < 0.45:
            plan, key = self.club["subscriptions"][0], invent.uuid(self.random)
            sale = kiwify.add_sale(product=self.club, status="paid", plan=plan)
            state = orders.subscription(key, plan, now, now + timedelta(days=30), "active")
            self.tell(sale, None, state)
            cancels = self.random.random() < 0.4
            if cancels:
                self.tell(sale, "subscription_canceled", state | {"status": "canceled"})
            self.subscriptions[key, key] = self.paid_for[sale["id"]] = {
                "status": "canceled" if cancels else "active",
                "amount_cents": plan["price"],
                "next_payment": state["next_payment"],
            }
        elif roll < 0.5:
            cart = orders.abandoned_cart(self.random, self.club, kiwify.store_id, now, 1)
            self.unacknowledged.append(cart)
            self.carts[cart["id"], cart["id"]] = truth.columns(cart, ["country"])
        else:
            ids = list(kiwify.sales.entries)
            sale = kiwify.sales.get(self.random.choice(ids[-40:] if roll < 0.75 else ids))
            following = {"waiting_payment": "paid", "paid": "refunded"}.get(sale["status"])
            if following and datetime.fromisoformat(sale["updated_at"]) < now:
                changed = kiwify.set_status(sale["id"], following)
                if sale["id"] in self.paid_for:  # a refund cancels the subscription
                    self.paid_for[sale["id"]]["status"] = "canceled"
                if self.random.random() < 0.5:  # the other half must be found through the API
                    self.tell(changed)

    def tell(self, sale, event=None, state=None):
        self.unacknowledged.append(orders.webhook(sale, self.kiwify.store_id, event, state))

    def deliver(self):
        """Like Kiwify: in no order, and again until acknowledged."""
        waiting, self.unacknowledged = self.unacknowledged, []
        for delivery in self.random.sample(waiting, len(waiting)):
            status = None
            with contextlib.suppress(httpx.TransportError):
                status = self.receiver.post(delivery)
            (self.sent if status == 200 else self.unacknowledged).append(delivery)

    def verdict(self):
        site = self.site
        self.finish(self.run)
        wait_until(lambda: self.deliver() or not self.unacknowledged)
        quiet = site.spawn("sync", "--quiet", "--allow-mass-delete", prelude=HASTY)
        output = self.finish(quiet)
        found = [f"the quiet sync exited {quiet.returncode}: {output}"] * (quiet.returncode != 0)
        wait_until(lambda: site.count("sync_deliveries", "state <> 'booked'") == 0)
        for table, expected in (("customer_subscriptions", self.subscriptions), ("abandoned_carts", self.carts)):
            found += truth.compare(table, expected, site.dicts(f"SELECT * FROM {table}"))
        found += ["the receiver logged a traceback"] * ("Traceback" in (site.folder / "serve.log").read_text())
        self.witness.look()
        found += truth.differences(site) + truth.repeated_history(site) + self.witness.unrecorded
        return found + site.open_problems()


def soak(engine, faults, seed, defect):
    with contextlib.ExitStack() as stack:
        folder, server = stack.enter_context(tempfile.TemporaryDirectory()), None
        if engine == "postgresql":
            server = stack.enter_context(postgres.Server())
        url = server.url if server else f"sqlite:///{folder}/soak.db"
        site = stack.enter_context(contextlib.closing(Site(url, stack.enter_context(Simulator()), folder)))
        trial, kinds = Soak(site, server, seed, defect), ANYWHERE + ON_POSTGRESQL * bool(server)
        plan = (kinds * faults)[:faults]
        random.Random(seed).shuffle(plan)
        for fault in plan:
            trial.strike(fault)
        found = trial.verdict()
        print(
            f"{engine}: {faults} faults of {len(set(plan))} kinds, {len(trial.sent)} deliveries, "
            f"{site.count('sales')} sales, {site.count('sync_changes')} changes, "
            f"runs by exit code {dict(sorted(trial.exits.items()))}: {len(found)} differences",
            *found[:10],
            sep="\n  ",
            flush=True,
        )
        return not found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--break-writer", action="store_true", help="lose updates in all but the last sync; must fail")
    options = parser.parse_args()
    defect = BROKEN_WRITER * options.break_writer
    results = [soak(engine, options.faults, options.seed, defect) for engine in ("postgresql", "sqlite")]
    sys.exit(not all(results))
