"""A receiver that is dead, or whose deliveries are being lost, never passes for a quiet day."""

from datetime import timedelta

import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.live import booked, monitor
from tests.support.relay import Relay
from tests.support.site import TOKEN, wait_until

pytestmark = pytest.mark.databases("either")


@pytest.fixture
def kiwify(site):
    return site.add(Kiwify, 3, webhook_token=TOKEN, sales_since="2026-01-01")


def serve_since_last_week(site):
    receiver = site.serve()
    site.execute(f"UPDATE sync_runs SET started_at = '{site.clock.now() - timedelta(days=7):%Y-%m-%d %H:%M:%S}.000000'")
    return receiver


def code(site, cli):
    return cli(site, "status", "--max-age", "1d").code


def test_paid_sales_without_a_delivery_raise_the_alarm_until_deliveries_flow_again(site, kiwify, cli):
    covered, _, uncovered = kiwify.products.values()

    def sell(hours_ago, product=covered, status="paid"):
        return kiwify.add_sale(site.clock.now() - timedelta(hours=hours_ago), product, status=status)

    receiver = serve_since_last_week(site)
    booked(site, receiver, orders.webhook(sell(9), kiwify.store_id))
    harmless = [sell(20), sell(21), sell(8), sell(0.5), sell(0.4), sell(4, status="refused")]
    harmless += [sell(hours, uncovered) for hours in (3, 4, 5)]
    with monitor() as (site.general["ping_url"], calls):
        assert (site.sync().inserted > len(harmless), code(site, cli), len(calls)) == (True, 0, 1)
        assert receiver.post(orders.webhook(sell(3), kiwify.store_id), token="the new one") == 401
        wait_until(lambda: site.count("sync_runs", "refused = 1"))
        site.sync()
        status = cli(site, "status", "--max-age", "1d", "--quiet")
        assert (status.code, len(calls)) == (3, 1)
        for text in ("2 paid sales since", "check the webhook's token", "Apps > Webhooks > Ver logs"):
            assert text in status.out
        metrics = cli(site, "status", "--prometheus").out
        for name, value in (("deliveries_lost", 2), ("deliveries_refused", 1), ("receiver_up", 1)):
            assert f'kiwisync_{name}{{account="kiwify",stream="webhooks"}} {value}\n' in metrics
        cli(site, "report", "--language", "pt-BR")
        assert "faltou o aviso de 2 vendas pagas" in (site.folder / "kiwisync-report.html").read_text(encoding="utf-8")

        booked(site, receiver, orders.webhook(sell(0), kiwify.store_id))
        site.sync()
        assert (code(site, cli), len(calls)) == (0, 2)


def test_a_receiver_elsewhere_is_dead_once_its_heartbeat_stops(site, kiwify, cli):
    site.sync()
    site.serve().process.kill()
    site.execute("UPDATE sync_runs SET process = 'another machine:1'")
    assert code(site, cli) == 0
    minutes_ago = f"'{site.clock.now() - timedelta(minutes=4):%Y-%m-%d %H:%M:%S}.000000'"
    site.execute(f"UPDATE sync_runs SET alive_at = {minutes_ago} WHERE command = 'serve'")
    assert (code(site, cli), site.one("SELECT last_outcome FROM bi_freshness WHERE stream = 'webhooks'")) == (
        3,
        "killed",
    )
    cli(site, "report")
    assert "receiver is not running" in (site.folder / "kiwisync-report.html").read_text(encoding="utf-8")

    process = site.serve(patch="from kiwisync.service import receiver; receiver.HEARTBEAT_SECONDS = 0").process
    first = site.one("SELECT max(alive_at) FROM sync_runs")
    wait_until(lambda: site.one("SELECT max(alive_at) FROM sync_runs") > first)
    process.terminate()
    assert (process.wait(30), code(site, cli)) == (0, 0)


def test_strangers_are_no_alarm_and_an_idle_receiver_leaves_the_database_alone(hosted, cli):
    hosted.add(Kiwify, 1, webhook_token=TOKEN, client_id="", client_secret="")
    assert hosted.database
    direct = hosted.url
    with Relay(direct) as relay:
        hosted.url = relay.url
        receiver = hosted.serve(patch="from kiwisync.service import receiver; receiver._RETRY_SECONDS = 0.001")
        hosted.url = direct
        assert receiver.post(b"{}", token="a guess") == 401
        wait_until(lambda: hosted.count("sync_runs", "refused = 1"))
        relay.reset()
        assert {receiver.post(b"{}", token="a guess") for _ in range(300)} == {401}
        assert relay.round_trips <= 4
        receiver.process.terminate()
        receiver.process.wait(30)
    status = cli(hosted, "status", "--max-age", "1m")
    assert (status.code, "signature or token: 301 requests" in status.out) == (0, True)


def test_only_a_healthy_sync_calls_the_monitor_whose_failure_fails_nothing_and_whose_url_is_secret(lite, cli):
    kiwify = lite.add(Kiwify, 2, sales_since="2026-01-01")
    with monitor(status=500) as (lite.general["ping_url"], calls):
        results = [cli(lite, "sync", "--dry-run"), cli(lite, "sync", "--verbose")]
        next(iter(kiwify.products.values()))["price"] = "?"
        results.append(cli(lite, "sync"))
        next(iter(kiwify.products.values()))["price"] = 1
    results.append(cli(lite, "sync", "--verbose"))
    assert ([it.code for it in results], calls) == ([0, 0, 3, 0], ["/ping/segredo-do-monitor"])
    assert ["Could not call KIWISYNC_PING_URL" in it.err for it in results] == [False, True, False, True]
    assert "segredo" not in repr(lite.settings) + lite.everything() + "".join(it.out + it.err for it in results)


@pytest.mark.parametrize(("hours_ago", "expected"), [(3, 3), (30, 0)])
def test_a_product_that_seldom_sells_does_not_keep_the_alarm_up_once_others_flow(
    site, kiwify, cli, hours_ago, expected
):
    seldom, _, often = kiwify.products.values()
    sales = [
        kiwify.add_sale(site.clock.now() - timedelta(hours=hours), product, status="paid")
        for hours, product in ((50, seldom), (0, often), (hours_ago, seldom), (hours_ago + 1, seldom))
    ]
    booked(site, serve_since_last_week(site), *(orders.webhook(sale, kiwify.store_id) for sale in sales[:2]))
    site.sync()
    assert code(site, cli) == expected
