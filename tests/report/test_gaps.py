"""The report and `status` say what a made-up platform does not give, and count its partial refunds and disputes."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from kiwisync import report
from kiwisync.commands.sync import sync
from kiwisync.engine.job import Runtime
from kiwisync.errors import ScopeError
from kiwisync.model.records import PARTIAL, ChildList, Document, Record, SourceKind, Version
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.streams import Batch, Stream
from kiwisync.settings.model import Account, Settings
from kiwisync.store.schema.bookkeeping import deliveries
from tests.report.test_figures import words

pytestmark = pytest.mark.databases("either")

NOW = datetime(2026, 3, 20, 15, tzinfo=UTC)


def order(key, status="paid", *refunds):
    """Return an order of 100.00, paid on 10 February. A refund is its cents, the account's part, and its time."""
    return {"id": key, "status": status, "refunds": refunds}


def map_order(item, context):
    made, gives_net = datetime(2026, 2, 10, 15, tzinfo=UTC), PLATFORMS["acme"].gives_net
    row = {"status": item["status"], "created_at": made, "sale_date": made.date(), "confirmed": True}
    row |= {"charge_amount_cents": 10000, "charge_currency": "BRL", "currency": "BRL", "product_id": "course"}
    row |= {"net_amount_cents": 9000, "fee_cents": 1000, "fee_currency": "BRL"} if gives_net else {}
    refunds = [
        {"id": at, "amount_cents": cents, "own_amount_cents": own, "currency": "BRL", "status": "succeeded"}
        | {"created_at": datetime.fromisoformat(f"2026-{at}:00Z")}
        for cents, own, at in item["refunds"]
    ]
    children, payload = [ChildList("sale_refunds", refunds, PARTIAL)], Document("order", item).packed()
    return [Record("sales", item["id"], row, children, payload, "api", Version(SourceKind.API, made))]


def refuse(reading):
    raise ScopeError("The key may not read this list.")


class Acme:
    def __init__(self, site, monkeypatch, cli):
        self.site, self._monkeypatch, self._cli = site, monkeypatch, cli
        monkeypatch.setattr("kiwisync.engine.streams.catalogue.sync_catalogue", lambda *arguments: None)

    def sync(self, *orders, refused=(), **fields):
        def read(reading):
            return [Batch([Document("order", it) for it in orders])]

        streams = (
            Stream("sales", "sales", ("order",), refuse if "sales" in refused else read),
            Stream("subscriptions", "listed_subscriptions", (), refuse if refused else lambda reading: [Batch()]),
        )
        fields = {"gives_net": True, "refunds_only_by_webhook": False, "webhooks": None} | fields
        platform = replace(PLATFORMS["chargefy"], name="acme", streams=streams, mappers={"order": map_order}, **fields)
        self._monkeypatch.setitem(PLATFORMS, "acme", platform)
        self.settings = Settings(self.site.url, accounts=(Account("acme", "acme", {"api_key": "key"}),))
        sync(self.settings, Runtime(self.site.clock))

    def report(self, since=None, until=None, language="en"):
        file = self.site.folder / "r.html"
        report.write_report(replace(self.settings, language=language), file, None, NOW, since, until)
        return words(file.read_text(encoding="utf-8").partition("<body>")[2])

    def status(self):
        return " ".join(self._cli(self.site, "status").out.split())

    def receive(self, at):
        with self.site.database.write() as connection:
            row = {"account": "acme", "kind": "webhook", "digest": "1", "state": "booked", "received_at": at}
            connection.execute(deliveries.insert().values(**row, payload="{}"))


@pytest.fixture
def acme(site, monkeypatch, cli):
    return Acme(site, monkeypatch, cli)


def test_without_a_net_the_revenue_is_gross_and_is_called_that(acme):
    acme.sync(order("a"), order("b", "paid", (3000, None, "03-05T15:00")), gives_net=False)
    text = acme.report()
    assert "Charged to buyers R$200.00 Refunded to buyers -R$30.00 Gross revenue R$170.00 Platform fees unknown" in text
    assert "Product Sales Gross course 2 R$170.00" in text
    assert "Net " not in text
    assert "Faturamento bruto R$ 170,00" in acme.report(language="pt-BR")
    assert "only gross revenue is known" in acme.status()


def test_partial_refunds_count_on_their_own_days_and_the_last_one_takes_the_sale_away(acme):
    acme.sync(order("a"), order("b", "paid", (3000, 2700, "02-20T15:00"), (7000, 6300, "03-05T15:00")))
    february, march = acme.report("2026-02-01", "2026-02-28"), acme.report("2026-03-01")
    assert "Refunded to buyers -R$30.00 Charged back by buyers R$0.00 Platform fees -R$17.00" in february
    assert "course 2 R$153.00" in february
    assert "course -1 -R$63.00" in march
    assert "Refunds 2 50.0% of the sales · -R$90.00" in acme.report()


def test_a_partial_refund_whose_net_is_unknown_is_said_to_be_left_out(acme):
    acme.sync(order("a", "paid", (3000, None, "03-05T15:00")))
    text = acme.report()
    assert "leaves out 1 payment or return whose net is not known yet." in text
    assert "That includes partial refunds, in which buyers got back R$30.00." in text


def test_buyers_got_a_partial_refund_back_although_its_net_is_unknown(acme):
    acme.sync(order("a", "paid", (3000, None, "03-05T15:00")), order("b", "paid", (1000, 900, "03-06T15:00")))
    text = acme.report()
    assert "Charged to buyers R$200.00 Refunded to buyers -R$40.00" in text
    assert "your part of them is unknown R$30.00 Net after refunds R$171.00" in text


def test_refunds_that_come_only_by_webhook_are_missing_until_one_has_come(acme):
    acme.sync(order("a"), refunds_only_by_webhook=True)
    assert "R$90.00 Refunds are missing" in acme.report()
    assert "Refunded to buyers unknown" in acme.report()
    assert "Refunds are missing" in acme.status()

    acme.receive(datetime(2026, 3, 1, 15, tzinfo=UTC))
    assert "R$90.00 Refunds from before the first webhook, on 1 Mar 2026, 12:00, may be missing" in acme.report()
    assert "Refunds from before the first webhook" in acme.status()


def test_no_refund_is_missing_if_webhooks_began_before_the_first_sale(acme):
    acme.sync(order("a"), refunds_only_by_webhook=True)
    acme.receive(datetime(2026, 1, 1, tzinfo=UTC))
    assert "missing" not in acme.report() + acme.status()


def test_streams_that_the_key_may_not_read_are_left_out_and_not_shown_as_empty(acme):
    acme.sync(refused=("sales", "subscriptions"))
    text, status = acme.report(), acme.status()
    assert "The sales of acme are left out" in text
    assert "No sales" not in text
    assert "acme sales: left out" in status
    assert "sales 0" not in status


def test_subscriptions_alone_can_be_left_out(acme):
    acme.sync(order("a"), refused=("subscriptions",))
    text = acme.report()
    assert "The subscriptions of acme are left out" in text
    assert "No subscription" not in text


def test_a_disputed_sale_is_shown_and_still_counts(acme):
    acme.sync(order("a"), order("b", "disputed"))
    text = acme.report()
    assert "Disputed now 1 Buyers paid R$100.00" in text
    assert "Net after refunds R$180.00" in text
    assert "Disputed now, and still counted as revenue: 1 sale." in acme.status()
