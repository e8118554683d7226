"""The soak's verdict finds nothing after faultless syncs, and each of its comparisons finds the damage done to it."""

import contextlib
import random
import sqlite3

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator import Simulator
from tests.soak import access, figures, verdict
from tests.soak.world import World
from tests.support import truth
from tests.support.site import Site, wait_until

pytestmark = pytest.mark.slow
CHANGED = "id = (SELECT min(id) FROM (SELECT id FROM products_history GROUP BY id HAVING count(DISTINCT name) > 1))"
OLD = "valid_to IS NOT NULL"


@pytest.fixture(scope="module")
def synced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("soak")
    with Simulator() as simulator, contextlib.closing(Site(f"sqlite:///{folder}/soak.db", simulator, folder)) as site:
        world = World(site, random.Random(1), 1)
        for upstream in site.upstreams.values():
            upstream.latency = (0, 0)
        site.sync()
        receiver = site.serve()
        for _ in range(3):
            for _ in range(250):
                world.change()
            world.deliver(receiver)
            wait_until(lambda: site.count("sync_deliveries", "state = 'pending'") == 0, 300)
            for _ in range(3):
                forget_buyer(site.database, world.forget_someone(), site.clock.now())
            site.sync(allow_mass_delete=True)
        receiver.process.terminate()
        receiver.process.wait()
        yield world


@pytest.fixture
def world(synced, tmp_path):
    """This is the synced world, with its own copy of the database."""
    site, copy = synced.site, tmp_path / "copy.db"
    with contextlib.closing(sqlite3.connect(site.database.path)) as source:
        source.execute("VACUUM INTO ?", [str(copy)])
    with contextlib.closing(Site(f"sqlite:///{copy}", site.simulator, tmp_path)) as synced.site:
        synced.site.upstreams = site.upstreams
        yield synced
    synced.site = site


def history(world):
    return [line for log in world.catalogues.values() for line in log.differences(world.site)]


def tables(world):
    return truth.differences(world.site, streams=["sales"], forgotten=world.forgotten)


def test_faultless_syncs_leave_no_difference(synced):
    assert verdict.differences(synced) + history(synced) + verdict.traces(synced) == []


def test_every_delivery_is_acknowledged(synced):
    assert synced.unacknowledged == []


@pytest.mark.parametrize("account", ["chargefy", "recurrente", "selectwin"])
@pytest.mark.parametrize(
    ("damage", "comparison", "finding"),
    [
        ("UPDATE sale_refunds SET amount_cents = 1", tables, "sale_refunds"),
        ("UPDATE listed_subscriptions SET status = 'x', raw_status = 'x'", tables, "listed_subscriptions"),
        ("UPDATE sale_refunds SET refund_date = '2020-01-01'", figures.money_differences, "bi_money_movements"),
        ("UPDATE sync_mrr_movements SET mrr_cents = mrr_cents + 1", figures.mrr_differences, "bi_mrr_monthly"),
        ("UPDATE sync_mrr_movements SET new_mrr_cents = 1", figures.mrr_differences, "do not add up"),
        ("UPDATE sync_subscriptions SET state = 'lapsed'", figures.mrr_differences, "bi_subscriptions"),
        ("UPDATE sync_subscriptions SET access_reason = 'lapsed'", access.differences, "customer_access has"),
        ("UPDATE sales SET status = 'paid'", access.differences, "customer_access has"),
        ("DELETE FROM buyers", access.differences, "customer_access lacks"),
    ],
)
def test_damage_to_any_platform_is_found(world, account, damage, comparison, finding):
    world.site.execute(f"{damage} WHERE account = '{account}'")
    assert finding in " ".join(comparison(world))


@pytest.mark.parametrize(
    ("damage", "finding"),
    [
        (f"UPDATE products_history SET name = 'Nunca' WHERE {OLD}", "was not true"),
        (f"UPDATE products_history SET valid_to = '2999-01-01 00:00:00.000000' WHERE {OLD}", "overlaps"),
        (f"UPDATE products_history SET valid_to = substr(valid_to, 1, 19) WHERE {OLD}", "has a gap"),
        (f"UPDATE products_history SET name = 'Igual' WHERE {CHANGED}", "twice"),
        ("UPDATE products SET name = 'Outro'", "does not end with the row"),
        (f"DELETE FROM products_history WHERE {OLD}", "lasted across a whole sync"),
    ],
)
def test_damage_to_the_history_is_found(world, damage, finding):
    world.site.execute(damage)
    assert finding in " ".join(history(world))


def test_a_buyer_who_was_not_erased_is_found(world, monkeypatch):
    email = world.site.column("SELECT email FROM customer_access WHERE account = 'selectwin'")[0]
    monkeypatch.setitem(world.forgotten, email, [email])
    assert verdict.traces(world) == [f"{email} outlived forget"]
    assert email in " ".join(access.differences(world))
