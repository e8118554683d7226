"""Over random histories, a later event of any kind leaves the MRR and the movements of earlier months as they were."""

import random
from collections import Counter
from datetime import UTC, timedelta

import pytest

from kiwisync.metrics.subscriptions.facts import Charge, WebhookSubscription
from kiwisync.metrics.subscriptions.movements import movements
from kiwisync.metrics.subscriptions.periods import YEAR, BillingPeriod
from kiwisync.metrics.subscriptions.plans import Terms
from kiwisync.metrics.subscriptions.subscribers import build_timelines, group
from kiwisync.model.events import SubscriptionEvent
from tests.support.club import NO_ORDER, Club, on

MONTH = BillingPeriod("month", 1)
PLANS = {"basic": Terms(MONTH, None, 5000), "full": Terms(MONTH, None, 8000), "yearly": Terms(YEAR, None, 60000)}
NEWS = [("canceled", "canceled"), ("late", "late"), ("plan_change", "active"), ("trial", "trial")]
NEWS += [("notice", "paused"), ("notice", "active")]


class History:
    """One buyer's charges, events and plans. `heard` is the share of the charges that a webhook tells of."""

    def __init__(self, seed, heard):
        self.random, self.heard, self.now = random.Random(seed), heard, on(1)
        self.charges, self.events = {}, []
        self.plans = {key: [(on(1), terms)] for key, terms in PLANS.items()}

    def go_on(self):
        self.now += timedelta(days=self.random.uniform(0.1, 25))
        step = self.random.choice([self.charge, self.charge, self.move_money, self.tell, self.edit_plan])
        step(self.random.choice(["sub-1", "sub-1", "sub-2"]), self.random.choice(list(PLANS)))

    def charge(self, key, plan_id):
        terms, sale_id = self.plans[plan_id][-1][1], f"sale-{len(self.charges)}"
        paid_at = self.now if self.random.random() < 0.85 else None
        price = terms.price_cents + self.random.choice([0, terms.joining_fee_cents])
        charge = Charge(sale_id, self.now, paid_at, price, None, plan_id, is_confirmed=True, product_id="p", buyer="b")
        self.charges[sale_id] = charge._replace(subscription_id=key if self.random.random() < self.heard else None)
        self.tell_of(self.charges[sale_id])

    def tell_of(self, charge):
        if charge.subscription_id:
            order = {"order_id": charge.sale_id, "ordered_at": charge.ordered_at, "is_paid": bool(charge.paid_at)}
            due = self.plans[charge.plan_id][-1][1].period.after(self.now)
            self.add(charge.subscription_id, "order", "active", charge.plan_id, next_payment=due, **order)

    def move_money(self, key, plan_id):
        if paid := [it for it in self.charges.values() if it.paid_at]:
            charge = self.random.choice(paid[-2:])
            movement = "reversal" if len(charge.returns) % 2 else self.random.choice(["refund", "chargeback"])
            self.charges[charge.sale_id] = charge._replace(returns=(*charge.returns, (movement, self.now)))
            self.tell_of(charge)

    def tell(self, key, plan_id):
        if self.heard:
            self.add(key, *self.random.choice(NEWS), plan_id)

    def add(self, key, kind, says, plan_id, **more):
        event = SubscriptionEvent(key, kind, says, self.now, plan_id=plan_id, stored_at=self.now, is_live=True, **more)
        self.events.append(event)

    def edit_plan(self, key, plan_id):
        choice = self.random.choice
        terms = Terms(choice([MONTH, YEAR]), choice([None, 2]), choice([4000, 96000]), None, choice([0, 9900]))
        self.plans[plan_id].append((self.now, terms))

    def months(self):
        named = [WebhookSubscription(key, "p", None, "b") for key in {it.subscription_id for it in self.events}]
        found = {}
        for subscriber in group(named, self.events, self.charges.values(), []).values():
            build_timelines(subscriber, self.plans, self.now)
            found |= {month: it for (_, month), it in movements(subscriber.subscriptions, UTC).items()}
        return found


def figures(months, before):
    kept = {month: {k: v for k, v in it.items() if v and k != "estimated_mrr_cents"} for month, it in months.items()}
    return {month: it for month, it in kept.items() if it and month < before}


@pytest.mark.parametrize("heard", [1, 0.7])
def test_the_rules_change_a_closed_month_only_to_correct_an_estimate(heard):
    compared = Counter()
    # In history 464, a subscription is cancelled after a charge that no webhook links to it.
    for seed in (*range(100), 464):
        history, earlier = History(seed, heard), {}
        for _ in range(20):
            closed = history.now.date().replace(day=1)
            history.go_on()
            later = history.months()
            closed = min([closed, *(month for month, it in earlier.items() if it["estimated_mrr_cents"])])
            assert figures(later, closed) == figures(earlier, closed), f"seed {seed}, {history.now}"
            compared.update(name for it in figures(later, closed).values() for name in it)
            earlier = later
    assert all(compared[f"{it}_mrr_cents"] for it in ("new", "expansion", "contraction", "churned", "reactivation"))


@pytest.mark.databases("either")
@pytest.mark.parametrize("seed", range(2))
def test_the_view_keeps_its_closed_months(site, seed):
    club, rng, sales, closed = Club(site), random.Random(seed), {}, []
    plans = [club.basic, club.full, club.yearly]
    for month in range(1, 7):
        bodies = []
        for buyer in range(8):
            at, plan, sale, key = on(month, rng.randint(2, 27)), rng.choice(plans), sales.get(buyer), f"sub-{buyer}"
            step = rng.choice(["pay", "return", "return", "change", "cancel", "wait"]) if sale else "pay"
            if step == "pay":
                sales[buyer] = club.charge(at, plan=plan, buyer=buyer)
                due = (YEAR if plan is club.yearly else MONTH).after(at)
                bodies.append(club.hook(sales[buyer], due, plan=plan, key=key))
            elif step == "return" and sale["status"] == "paid":
                sales[buyer] = club.give_back(sale, rng.choice(["refunded", "chargedback"]), at)
            elif step == "return" and sale["status"] == "chargedback":
                sales[buyer] = club.win_dispute(sale, at)
            elif step != "wait" and step != "return":
                event = "subscription_plan_changed" if step == "change" else "subscription_canceled"
                body = club.hook(sale, at, event, plan=plan, at=at, key=key)
                bodies.append(body | NO_ORDER | {"plan_change": {"status": "applied"}} if step == "change" else body)
        club.today_is(on(month + 1, 1))
        site.load(*bodies)
        rng.choice(plans)["price"] += 1200
        club.sync_on(on(month + 1, 1, 16))
        months = club.months(
            "mrr, late_mrr, new_mrr, expansion_mrr, contraction_mrr, churned_mrr, reactivation_mrr", month
        )
        assert months[:-1] == closed
        closed = months
    assert len(closed) == 6
