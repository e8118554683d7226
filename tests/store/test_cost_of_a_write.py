"""A write reads only what concerns its own batch, however many sales, problems and erasures the database holds."""

import pytest

from kiwisync.model.problems import Problem
from kiwisync.model.records import EXPORTED, Document, Record
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store import erasure
from kiwisync.store.state import problems
from kiwisync.store.writing import provisional
from tests.support.relay import Relay

OTHERS = 2000


def add_erasures(site, connection):
    erasure.remember(connection, {f"sales:other-{number}": "buyer" for number in range(OTHERS)}, site.clock.now())


def add_problems(site, connection):
    found = [Problem("sales", f"other-{number}", "unreadable_field", "A field.") for number in range(OTHERS)]
    problems.note(connection, "kiwify", found, "api", 1, site.clock.now())


def bytes_read_to_load(site, payload):
    direct = site.url
    with Relay(direct) as relay:
        site.url = relay.url
        site.load(payload)
        site.url = direct
        return relay.bytes_received


@pytest.mark.parametrize("add_others", [add_erasures, add_problems])
@pytest.mark.parametrize("is_delivery", [False, True], ids=["sale", "delivery"])
def test_a_write_reads_no_rows_about_other_records(hosted, add_others, is_delivery):
    kiwify = hosted.add(Kiwify)
    product = next(it for it in kiwify.products.values() if not it["subscriptions"])
    sales = [kiwify.add_sale(product=product, status="paid") for _ in range(3)]
    first, second, third = (orders.webhook(it, kiwify.store_id) if is_delivery else it for it in sales)
    hosted.load(first)
    before = bytes_read_to_load(hosted, second)
    with hosted.database.write() as connection:
        add_others(hosted, connection)

    after = bytes_read_to_load(hosted, third)

    assert hosted.count("sales") == 3
    assert after - before < OTHERS  # Each row that was read would take at least 20 bytes.


def steps_to_pair(site, record):
    steps = []
    with site.database.read() as connection:
        provisional.ask_pairs(connection, "kiwify", [record])()  # The first query also loads the schema.
        connection.connection.driver_connection.set_progress_handler(lambda: steps.append(1), 1)
        provisional.ask_pairs(connection, "kiwify", [record])()
        connection.connection.driver_connection.set_progress_handler(None, 1)
    return len(steps)


def test_pairing_an_exported_sale_does_not_go_through_the_stored_sales(lite):
    kiwify = lite.add(Kiwify)
    row = {"reference": "AAAAAAA", "customer_key": "someone"}
    record = Record("sales", f"{EXPORTED}AAAAAAA", row, [], Document("export-sale", {}).packed())
    before = steps_to_pair(lite, record)
    lite.load(*(kiwify.add_sale(status="paid") for _ in range(200)))

    assert steps_to_pair(lite, record) - before < 200
