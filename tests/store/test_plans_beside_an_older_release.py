"""An older release that is still running keeps its own facts about a plan in the same row as ours."""

import json

from kiwisync.simulator.kiwify import Kiwify

OLDER = {"listed": [["month", 1], 0, 2990, "BRL"], "told": [["month", 1], 0, None, None], "told_at": None}


def test_its_facts_are_kept_so_that_the_two_do_not_requeue_each_other_for_ever(lite):
    kiwify = lite.add(Kiwify, 5, sales_since="2026-01-01")
    club = next(it for it in kiwify.products.values() if it["subscriptions"])
    plan = club["subscriptions"][0]
    lite.sync()
    lite.execute(f"UPDATE sync_plans SET facts = '{json.dumps(OLDER)}'")
    kiwify.add_sale(product=club, status="paid", plan=plan)
    lite.sync()
    facts = json.loads(lite.one(f"SELECT facts FROM sync_plans WHERE plan_id = '{plan['id']}'"))
    assert facts["in_catalogue"]
    assert {name: facts.get(name, "lost") for name in OLDER} == OLDER
