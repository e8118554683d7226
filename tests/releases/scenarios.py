"""What a user did with a release before its databases were saved."""

import json
from datetime import timedelta

from kiwisync.simulator import exports, invent, orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from tests.support.shops import fill_store, first
from tests.support.site import wait_until

OWN_VIEWS = (
    "CREATE VIEW my_sales AS SELECT id, status, net_amount_cents FROM sales",
    "CREATE VIEW my_days AS SELECT sale_date, paid_sales, net_revenue FROM bi_daily_sales",
    "CREATE VIEW my_plans AS SELECT r.*, t.n FROM bi_recurring_revenue r, "
    "(SELECT count(*) AS n FROM subscription_transactions) t",
)


class Scenario:
    """The same steps on both databases, against one set of simulated accounts."""

    def __init__(self, sites, source):
        self.sites, self.prelude = sites, f"import sys; sys.path.insert(0, {source!r})"
        self.now, self.marked = sites[0].clock.now(), {}
        for site in sites:
            site.upstreams, site.options = sites[0].upstreams, sites[0].options

    def run(self, *arguments):
        for site in self.sites:
            process = site.spawn(*arguments, prelude=self.prelude)
            output = process.communicate(timeout=120)[0]
            assert process.returncode in (0, 3), output

    def ago(self, days):
        return self.now - timedelta(days=days)


class Interrupted(Scenario):
    """Two accounts, whose first load and whose backfill are both stopped in the middle."""

    def __init__(self, sites, source):
        super().__init__(sites, source)
        self.kiwify, self.selectwin = sites[0].add(Kiwify, 6), sites[0].add(Selectwin)

    def stop_in_the_middle(self, *arguments):
        def third_page(request):
            return request.query.get("page_number") == "3" and request.query["end_date"] < invent.iso(self.ago(100))

        self.kiwify.intercept = lambda request: "stall" if third_page(request) else None
        for site in self.sites:
            self.kiwify.requests.clear()
            process = site.spawn(*arguments, prelude=self.prelude)
            wait_until(lambda: any(map(third_page, self.kiwify.requests)))
            process.terminate()
            assert process.wait(60) == 0

    def sell(self, name, days, **details):
        sale = self.kiwify.add_sale(self.ago(days), **{"status": "paid", **details})
        self.marked[name] = sale["id"]
        return sale

    def deliveries(self):
        kiwify, club = self.kiwify, list(self.kiwify.products.values())[1]
        plan = club["subscriptions"][0]

        def hook(sale, event=None, state=None):
            return orders.webhook(sale, kiwify.store_id, event, state)

        def undisclosed(name):
            """A sale of which only its delivery tells."""
            sale = self.sell(name, 2)
            kiwify.sales.remove(sale["id"])
            return hook(sale)

        for name, days in (("subscriber", (40, 10)), ("leaver", (80,))):
            for back in days:
                sale = self.sell(name, back, product=club, plan=plan, buyer=len(name))
                state = orders.subscription(name, plan, self.ago(days[0]), self.ago(back - 30), "active")
                yield hook(sale, None, state)
        yield hook(sale, "subscription_canceled", state | {"status": "canceled"})
        state = orders.subscription("trial", plan, self.ago(2), self.ago(-5), "trial")
        state |= {"trial_start": state["start_date"], "trial_end": state["next_payment"]}
        no_order = dict.fromkeys(("order_id", "order_ref", "approved_date", "Commissions")) | {"order_status": "trial"}
        yield (
            hook(orders.sale(kiwify.random, club, self.ago(2), self.now), "subscription_trial_started", state)
            | no_order
        )
        yield orders.abandoned_cart(kiwify.random, club, kiwify.store_id, self.ago(3), 77)
        yield undisclosed("held") | {"store_id": "AnotherStore"}
        dollars = undisclosed("in_dollars")
        dollars["Commissions"] |= {"charge_amount": 2000, "settlement_amount": 2000, "my_commission": 1750}
        dollars["Commissions"] |= dict.fromkeys(
            ("currency", "kiwify_fee_currency", "settlement_amount_currency"), "USD"
        )
        dollars["Product"] |= {"product_offer_id": "offer-1", "product_offer_name": "Turma de verão"}
        yield dollars
        button = undisclosed("test_button") | {"store_id": "RandomStore"}
        button["Product"]["product_name"] = "Example product"
        for body in (undisclosed("logged"), button):
            copied = {key: body[key] for key in ("order_id", "order_status")}
            yield {"id": len(self.marked), **copied, "created_at": invent.iso(self.ago(2)), "raw": body}

    def play(self):
        kiwify, options = self.kiwify, self.sites[0].options["kiwify"]
        kiwify.add_sales(120, days=90)
        kiwify.add_sales(260, days=2, ending=timedelta(days=300))
        kiwify.add_sales(20, days=30, ending=timedelta(days=450))
        refunded, forgotten = self.sell("refunded", 60), self.sell("forgotten", 20, buyer=424242)
        self.marked["email"] = forgotten["customer"]["email"]
        options["sales_since"] = f"{self.ago(95):%Y-%m-%d}"
        self.run("sync")
        kiwify.set_status(refunded["id"], "refunded")
        next(iter(kiwify.products.values()))["price"] += 1000
        kiwify.products.popitem()
        saved = self.sites[0].folder / "deliveries.json"
        saved.write_text(json.dumps(list(self.deliveries())))
        self.run("import", saved)
        self.run("sync")
        self.run("forget", self.marked["email"])
        options["sales_since"] = f"{self.ago(500):%Y-%m-%d}"
        self.stop_in_the_middle("sync", "--only", "sales")
        self.stop_in_the_middle("backfill", "sales")
        for site in self.sites:
            for statement in OWN_VIEWS:
                site.execute(statement)
        return {
            "frozen_at": self.sites[0].clock.now().isoformat(),
            "sales_since": options["sales_since"],
            "store_id": kiwify.store_id,
            "kiwify": kiwify.products,
            "selectwin": self.selectwin.products,
            "sales": list(map(kiwify.sales.get, kiwify.sales.entries)),
            "marked": self.marked,
        }


class Complete(Scenario):
    """All four platforms, with every stream, all three exports, and a catalogue that is edited between syncs."""

    def play(self):
        site = self.sites[0]
        kiwify = fill_store(site.add(Kiwify, 6, sales_since=f"{self.ago(200):%Y-%m-%d}"), 4)
        others = [site.add(kind) for kind in (Chargefy, Recurrente, Selectwin)]
        kiwify.add_sales(40, days=150)
        disputed = kiwify.add_sale(self.ago(50), status="paid")
        self.run("sync")
        self.bring_exports(kiwify)

        course, (gone, product) = first(kiwify), kiwify.products.popitem()
        course |= {"name": f"{course['name']} 2.0", "price": course["price"] + 1000}
        offer = course["offers"].pop()
        first(others[0])["prices"][0]["is_active"] = False
        first(others[1])["prices"][0]["amount_in_cents"] += 500
        first(others[2])["name"] += " (novo)"
        kiwify.set_status(disputed["id"], "chargedback")
        self.run("sync")

        kiwify.products[gone] = product
        course["offers"].append(offer | {"price": offer["price"] + 700})
        course["price"] += 1000
        kiwify.set_status(disputed["id"], "paid")
        self.run("sync")
        self.run("forget", disputed["customer"]["email"])
        return {
            "frozen_at": site.clock.now().isoformat(),
            "products": {name: upstream.products for name, upstream in site.upstreams.items()},
            "marked": {"course": course["id"], "offer": offer["id"], "returned": gone, "disputed": disputed["id"]},
        }

    def bring_exports(self, kiwify):
        """The exports also hold sales from before the synced period, of which no other source tells."""
        club = list(kiwify.products.values())[1]
        plan = club["subscriptions"][0]
        charges = [
            kiwify.add_sale(self.ago(days), club, status="paid", plan=plan, buyer=31337) for days in (290, 260, 230)
        ]
        files = {
            "sales.csv": exports.sales(map(kiwify.sales.get, kiwify.sales.entries), self.now),
            "subscriptions.csv": [exports.subscription(charges, self.ago(200), canceled_at=self.ago(210))],
            "carts.csv": [exports.cart(orders.abandoned_cart(kiwify.random, club, kiwify.store_id, self.ago(3), 77))],
        }
        for name, rows in files.items():
            (self.sites[0].folder / name).write_text(exports.as_csv(rows), encoding="utf-8")
        self.run("import", *(self.sites[0].folder / name for name in files))
