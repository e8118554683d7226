"""The receiver, as a real process."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support import postgres
from tests.support.site import TOKEN, wait_until

NO_CREDENTIALS = {"client_id": "", "client_secret": ""}


def shop(site, **options):
    return site.add(Kiwify, 2, **{"webhook_token": TOKEN, **NO_CREDENTIALS, **options})


def order(kiwify):
    return orders.webhook(kiwify.add_sale(status="paid"), kiwify.store_id)


def test_authentic_deliveries_reach_the_tables_and_nothing_else_is_stored(site):
    kiwify = shop(site, webhook_token=f"new-token, {TOKEN},", normalized_token="relay-secret")
    receiver, delivery = site.serve(), order(kiwify)
    post, path = receiver.client.post, "/webhooks/kiwify/normalized"
    relayed = [orders.normalized(kiwify.add_sale()) for _ in range(2)]
    refused = [
        receiver.post(delivery, token="wrong"),
        receiver.post(delivery, token=""),
        post("/webhooks/kiwify", json=delivery, params={"signature": "é"}).status_code,
        post(path, json=relayed[0]).status_code,
        post(path, json=relayed[0], params={"token": TOKEN}).status_code,
    ]
    assert (refused, receiver.post(delivery, account="other"), site.count("sync_deliveries")) == ([401] * 5, 404, 0)
    accepted = [
        receiver.post(delivery),
        receiver.post(json.dumps({"order": delivery}, indent=2).encode(), token="new-token"),
        post(path, json=relayed[0], params={"token": "relay-secret"}).status_code,
        post(path, json=relayed[1], headers={"Authorization": "Bearer relay-secret"}).status_code,
    ]
    assert (accepted, site.count("sync_deliveries")) == ([200] * 4, 3)
    wait_until(lambda: site.count("sales") == 3)
    receiver.process.terminate()
    assert (receiver.process.wait(20), site.one("SELECT outcome FROM sync_runs")) == (0, "ok")
    log = (site.folder / "serve.log").read_text()
    assert "POST /webhooks/kiwify/normalized 200" in log
    assert not any(private in log for private in ("relay-secret", "signature=", "example.com", "Traceback"))


def test_kiwifys_published_signature_is_accepted_and_what_cannot_be_mapped_is_kept(site):
    shop(site, webhook_token="kiwify-token-de-teste")
    receiver = site.serve()
    body = (
        b'{"order_id":"9b1c2d3e-0000-4000-8000-000000000001","order_status":"paid",'
        b'"webhook_event_type":"order_approved"}'
    )
    path = "/webhooks/kiwify?signature=bf18f352a4f981b91dfa3f6d8742a81080ab8c86"
    assert [receiver.client.post(path, content=sent).status_code for sent in (body, body + b" ")] == [200, 401]
    assert [receiver.post(odd, "kiwify-token-de-teste") for odd in (b"\xff\0 not json", b"[1]", b"")] == [200] * 3
    wait_until(lambda: site.open_problems() == ["set_aside"] * 4)
    assert receiver.client.post("/webhooks/kiwify/normalized?token=").status_code == 503


def test_limits_are_enforced_before_the_body_is_read_whole(lite):
    shop(lite)
    receiver = lite.serve()
    chunk = b"100001\r\n" + b"x" * (2**20 + 1) + b"\r\n"
    for rest in (b"Content-Length: 1048577\r\n\r\n", b"Transfer-Encoding: chunked\r\n\r\n" + chunk):
        with socket.create_connection(("127.0.0.1", receiver.port), timeout=20) as connection:
            connection.sendall(b"POST /webhooks/kiwify HTTP/1.1\r\nHost: x\r\n" + rest)
            assert connection.recv(100).startswith(b"HTTP/1.1 413")
    assert (receiver.post(b"[" * 500_000), lite.count("sync_deliveries")) == (400, 0)


@pytest.mark.parametrize("secret", ["", " , "])
def test_serve_refuses_to_start_with_no_route_open(lite, cli, secret):
    shop(lite, webhook_token=secret)
    result = cli(lite, "serve")
    assert (result.code, "KIWIFY_WEBHOOK_TOKEN" in result.err) == (2, True)


def test_everything_acknowledged_survives_kill_9(site):
    kiwify = shop(site)
    receiver, deliveries = site.serve(), [order(kiwify) for _ in range(120)]
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(receiver.post, deliveries)) == {200}
    receiver.process.kill()
    receiver.process.wait()
    site.serve()
    wait_until(lambda: site.count("sales") == 120)
    assert site.column("SELECT outcome FROM sync_runs ORDER BY id") == ["killed", "running"]


def test_webhooks_land_while_a_run_holds_the_account(site):
    kiwify = site.add(Kiwify, 2, webhook_token=TOKEN)
    kiwify.fail("stall", path="/products")
    site.spawn("sync", "--only", "products")
    wait_until(lambda: any(request.path == "/products" for request in kiwify.requests))
    assert site.serve().post(order(kiwify)) == 200
    wait_until(lambda: site.count("sales") == 1)


def test_while_the_database_is_down_the_answer_is_503_and_then_it_recovers(new_site, server):
    with new_site("postgresql") as site, postgres.connect(server) as admin:
        kiwify, name = shop(site), site.database.url.database
        receiver, delivery = site.serve(), order(kiwify)
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        admin.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s", [name])
        assert (receiver.post(delivery), receiver.health()) == (503, 503)
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        assert (receiver.post(delivery), receiver.health()) == (200, 200)
        wait_until(lambda: site.count("sales") == 1)
