"""A made-up platform gets sync, backfill and verify from a stream that only knows how to follow a cursor."""

import json
from dataclasses import replace
from datetime import datetime

import pytest

from kiwisync.commands.backfill import backfill_sales
from kiwisync.commands.check import check
from kiwisync.commands.sync import only_counts_sales, sync, verify
from kiwisync.engine.job import Runtime
from kiwisync.errors import PlatformError, RefusedError, ScopeError
from kiwisync.model.records import Document, Record, SourceKind, Version
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.streams import Batch, Stream
from kiwisync.settings.model import Account, Settings


class Acme:
    def __init__(self, site):
        self.site, self.read, self.error_at = site, [], {}
        self.orders = [{"id": f"ord_{n}", "status": "paid", "made": f"2026-03-0{n + 1}T12:00:00Z"} for n in range(3)]

    @property
    def settings(self):
        return Settings(self.site.url, accounts=(Account("acme", "acme", {"api_key": "key"}),))

    def follow_cursor(self, reading):
        for place in range(json.loads(reading.stored.state().get("sales:cursor", "0")), len(self.orders)):
            if error := self.error_at.pop(place, None):
                raise error
            self.read.append(place)
            yield Batch([Document("order", self.orders[place])], {"sales:cursor": json.dumps(place + 1)})

    def fetch_one(self, reading, wanted):
        if wanted == "forbidden":
            raise RefusedError("GET /orders/forbidden was refused.", 403)
        return [Document("order", order) for order in self.orders if order["id"] == wanted]

    def sync(self):
        return sync(self.settings, Runtime(self.site.clock), only="sales").runs[0]

    def verify(self):
        return verify(self.settings, Runtime(self.site.clock), accounts=None, only="sales", full=False).runs[0]


def map_order(order, context):
    made = datetime.fromisoformat(order["made"])
    row = {"status": order["status"], "created_at": made, "sale_date": made.date(), "confirmed": True}
    return [
        Record("sales", order["id"], row, [], Document("order", order).packed(), "api", Version(SourceKind.API, made))
    ]


@pytest.fixture
def acme(site, monkeypatch):
    acme = Acme(site)
    stream = Stream("sales", "sales", ("order",), acme.follow_cursor, fetch_one=acme.fetch_one)
    platform = replace(PLATFORMS["chargefy"], name="acme", streams=(stream,), mappers={"order": map_order})
    monkeypatch.setitem(PLATFORMS, "acme", replace(platform, webhooks=None))
    return acme


def test_a_run_goes_on_from_the_state_of_the_last_batch_that_was_stored(acme):
    acme.error_at[2] = PlatformError("The API is down.")
    with pytest.raises(PlatformError):
        acme.sync()
    acme.sync()
    assert acme.read == [0, 1, 2]
    assert acme.site.count("sales") == 3


def test_a_backfill_reads_everything_again_and_leaves_the_state_alone(acme):
    acme.sync()
    acme.orders[0]["status"] = "refunded"
    acme.orders.append(acme.orders[1] | {"id": "ord_new"})
    backfill_sales(acme.settings, Runtime(acme.site.clock))
    assert acme.site.column("SELECT id FROM sales WHERE status = 'refunded'") == ["ord_0"]
    assert acme.site.one("SELECT value FROM sync_state WHERE name = 'sales:cursor'") == "3"


def test_verify_finds_a_changed_sale_and_one_that_is_no_longer_listed(acme):
    acme.sync()
    acme.orders.pop()
    acme.orders[0]["status"] = "refunded"
    found = {(change.record_id, change.action) for change in acme.verify().changes if change.table == "sales"}
    assert found == {("ord_0", "update"), ("ord_2", "delete")}


def test_a_record_that_a_webhook_named_is_read_again_once(acme):
    acme.sync()
    acme.orders[1]["status"] = "refunded"
    acme.site.execute("INSERT INTO sync_state (account, name, value) VALUES ('acme', 'reread:sales:ord_1', '7')")
    acme.sync()
    assert acme.site.column("SELECT id FROM sales WHERE status = 'refunded'") == ["ord_1"]
    assert acme.site.count("sync_state", "name LIKE 'reread:%'") == 0


def test_a_named_record_that_cannot_be_read_is_a_problem_and_holds_up_no_other(acme):
    acme.site.execute("INSERT INTO sync_state (account, name, value) VALUES ('acme', 'reread:sales:forbidden', '7')")
    acme.sync()
    assert acme.site.open_problems() == ["fetch_failed"]
    assert acme.site.count("sales") == 3


def test_a_stream_that_was_asked_for_by_name_fails_without_the_right_to_read_it(acme):
    acme.error_at[0] = ScopeError("The key may not read orders.")
    with pytest.raises(ScopeError):
        acme.sync()


def test_check_tries_a_stream_that_has_no_probe(acme, monkeypatch):
    monkeypatch.setattr("kiwisync.engine.streams.catalogue.probe", lambda run, client: ())
    acme.error_at[0] = PlatformError("The API is down.")
    results = {it.subject: it.result for it in check(acme.settings, Runtime(acme.site.clock), None)}
    assert results["acme sales"] == "failed"


def test_verify_does_not_claim_to_have_only_counted_sales_that_it_read(acme):
    acme.sync()
    summary = verify(acme.settings, Runtime(acme.site.clock), accounts=None, only="sales", full=False)
    assert not only_counts_sales(acme.settings, summary)
