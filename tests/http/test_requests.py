"""Retries and tokens."""

import gc
import gzip
import json
from contextlib import closing
from datetime import timedelta
from email.utils import format_datetime

import httpx
import pytest

from kiwisync.clock import Halt
from kiwisync.engine.job import Runtime
from kiwisync.engine.runner import open_session
from kiwisync.errors import CredentialsError, PlatformError, ScopeError
from kiwisync.http import session
from kiwisync.http.client import Client
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.upstream import Response
from tests.support.shops import first
from tests.support.truth import differences


@pytest.fixture
def api(lite):
    return lite.add(Kiwify, 5)


def sync(site):
    return site.sync(only="products").runs[0]


def tokens(api):
    return sum(request.path == "/oauth/token" for request in api.requests)


def waits(site):
    return [seconds for seconds in site.clock.sleeps if seconds > 0.5]


def test_several_requests_are_in_flight_at_once(lite, api):
    stalled = list(api.products)[:3]
    for product_id in stalled:
        api.fail("stall", path=product_id)
    lite.sync_until(api, 7, only="products")
    assert set(lite.column("SELECT id FROM products")) == api.products.keys() - set(stalled)


@pytest.mark.parametrize("path", ["/oauth/token", "/products", "/products/"])
@pytest.mark.parametrize("fault", [429, 500, 503, "reset", "truncate", "html", Response(200, b'{"data": [')])
def test_passing_faults_are_retried(lite, api, fault, path):
    api.fail(fault, times=2, path=path)
    run = sync(lite)
    assert (run.outcome, run.retries, differences(lite, streams=["products"])) == ("ok", 2, [])


@pytest.mark.parametrize("fault", ["stall", "trickle"])
def test_a_reply_that_stalls_or_trickles_times_out(lite, api, fault, monkeypatch):
    monkeypatch.setattr(session, "TIMEOUT", httpx.Timeout(1))
    monkeypatch.setattr(session, "BODY_SECONDS", 1)
    api.fail(fault, path="/products/")
    assert (sync(lite).retries >= 1, lite.count("products")) == (True, 5)


def test_backoff_doubles_from_one_second_with_jitter(lite, api):
    api.fail(500, times=4, path="/oauth/token")
    sync(lite)
    ratios = [seconds / 2**index for index, seconds in enumerate(waits(lite))]
    assert len(set(ratios)) == 4
    assert all(1 <= ratio <= 1.25 for ratio in ratios)


@pytest.mark.parametrize("form", ["seconds", "date", "reset", "epoch"])
def test_the_servers_wait_wins(lite, api, form):
    later = lite.clock.now() + timedelta(seconds=200)
    headers = {
        "seconds": {"Retry-After": "200"},
        "date": {"Retry-After": format_datetime(later, usegmt=True)},
        "reset": {"X-RateLimit-Reset": "200"},
        "epoch": {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": f"{later.timestamp():.0f}"},
    }
    api.fail(Response(429, {}, headers[form]), path="/products")
    sync(lite)
    assert waits(lite) == [pytest.approx(200, abs=10)]


def test_a_spent_quota_is_waited_for_before_any_429(lite, api):
    api.fail(Response(200, {"access_token": "t"}, {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": "40"}))
    api.tokens["t"] = float("inf")
    assert (sync(lite).retries, waits(lite)) == (0, [pytest.approx(40, abs=1)])


def test_an_absurd_wait_ends_the_run(lite, api):
    api.fail(Response(429, {}, {"Retry-After": "86400"}), path="/products/")
    with pytest.raises(PlatformError, match="wait 1440 minutes"):
        sync(lite)
    assert waits(lite) == []


@pytest.mark.parametrize("status", [400, 401])
def test_a_revoked_token_is_renewed_once_for_all_threads(lite, status):
    api = lite.add(Kiwify, 60)
    api.bad_token_status, api.latency = status, (0.01, 0.02)
    api.intercept = lambda request: api.tokens.clear() if len(api.requests) == 20 else None
    assert (sync(lite).outcome, tokens(api), lite.count("products")) == ("ok", 2, 60)


def test_a_token_that_expires_during_a_wait_is_renewed_before_it_is_sent(lite, api):
    api.token_seconds = 60
    api.fail(Response(429, {}, {"Retry-After": "300"}), path="/products")
    sync(lite)
    assert (tokens(api), [request.status for request in api.requests if request.status != 200]) == (2, [429])


def test_wrong_credentials_cost_one_request_for_both_streams(lite, api):
    lite.options["kiwify"] = {"client_id": "other"}
    with pytest.raises(CredentialsError, match="KIWIFY_CLIENT_ID"):
        lite.sync()
    assert len(api.requests) == 1


def test_a_missing_products_scope_fails_at_once(lite, api):
    api.scope = "sales"
    with pytest.raises(ScopeError, match=r"KIWIFY_CLIENT_ID lacks the `products` scope"):
        sync(lite)
    assert len(api.requests) == 1


@pytest.mark.parametrize("status", [500, 403, 404])
def test_one_product_that_keeps_failing_is_noted_and_the_rest_go_on(lite, api, status, caplog):
    bad = next(iter(api.products))
    error = {"error": {"code": "NO", "message": "No.", "request_id": "req_77"}}
    api.fail(Response(status, error), times=99, path=bad)
    run = sync(lite)
    assert (run.outcome, lite.count("products"), lite.open_problems()) == ("attention", 4, ["fetch_failed"])
    assert bad in run.messages[0]
    assert ("req_77" in caplog.text) == (status == 500)
    api.heal()
    assert (sync(lite).outcome, lite.open_problems()) == ("ok", [])


@pytest.mark.parametrize("path", ["/products", "/products/"])
def test_an_api_that_is_down_ends_the_run_after_one_round(lite, path):
    api = lite.add(Kiwify, 90)
    lite.general["max_attempts"] = 3
    api.intercept = lambda request: 503 if len(api.requests) > 2 and request.path.startswith(path) else None
    with pytest.raises(PlatformError, match="The API is down"):
        sync(lite)
    assert len({request.path for request in api.requests}) <= 2 + 16 + 3
    assert lite.one("SELECT outcome FROM sync_runs") == "failed"


def test_a_redirect_is_never_followed(lite, api):
    elsewhere = lite.simulator.add(Kiwify)
    api.fail(Response(307, {}, {"Location": f"{elsewhere.base_url}/oauth/token"}))
    with pytest.raises(PlatformError, match="redirected"):
        sync(lite)
    assert elsewhere.requests == []


def test_a_secret_that_the_api_echoes_stays_out_of_every_output(lite, api, cli):
    secret = api.options["client_secret"]
    api.fail(Response(400, {"error": "auth_error", "message": f"bad \x1b[2J{secret}"}))
    result = cli(lite, "sync", "--json", "--verbose")
    assert result.code == 1
    assert secret not in result.out + result.err + lite.everything()
    assert "\x1b" not in result.out + result.err


def test_a_gzipped_reply_is_read(lite, api):
    product = next(iter(api.products.values()))
    api.fail(
        Response(200, gzip.compress(json.dumps(product).encode()), {"Content-Encoding": "gzip"}), path=product["id"]
    )
    assert (sync(lite).retries, differences(lite, streams=["products"])) == (0, [])


def test_nothing_is_sent_but_the_token_call_and_gets(lite, api):
    api.add_sales(5, days=5)
    lite.sync()
    assert {request.path for request in api.requests if request.method != "GET"} == {"/oauth/token"}


@pytest.mark.parametrize(("status", "attention"), [(500, True), (429, False)])
def test_max_time_does_not_turn_a_dead_api_into_success(lite, api, status, attention, monkeypatch):
    lite.general["max_attempts"] = 1000
    api.fail(status, times=1000, path="/products")
    monkeypatch.setattr(Halt, "expired", property(lambda halt: len(api.requests) > 3))
    assert lite.sync(only="products", max_time="1m").needs_attention == attention


def test_a_gzipped_reply_without_its_checksum_is_retried(lite, api):
    packed = gzip.compress(json.dumps(first(api) | {"name": "Damaged"}).encode())
    api.fail(Response(200, packed[:-8], {"Content-Encoding": "gzip"}), path=first(api)["id"])
    assert (sync(lite).retries, differences(lite, streams=["products"])) == (1, [])


def test_what_follows_a_gzipped_body_counts_towards_the_limit(lite, api):
    packed = gzip.compress(json.dumps(first(api)).encode())
    api.fail(Response(200, packed + bytes(33 * 2**20), {"Content-Encoding": "gzip"}), path=first(api)["id"])
    assert "32 MiB" in sync(lite).messages[0]


@pytest.mark.parametrize("body", [b"", b"404 page not found", b"<HTML>Not found</HTML>"])
def test_a_404_that_is_not_the_apis_own_proves_no_deletion(lite, api, body):
    sync(lite)
    api.fail(Response(404, body, {"Content-Type": "text/plain"}), path=api.products.popitem()[0])
    run = sync(lite)
    assert (run.outcome, run.deleted) == ("attention", 0)


def test_a_request_leaves_nothing_for_the_collector(lite, api):
    """The command line collects rarely, so a cycle for each request would grow with the load."""
    with closing(open_session(lite.settings.accounts[0], lite.settings, Runtime(lite.clock))) as opened:
        client = Client(opened, Halt())
        gc.collect()
        gc.disable()
        try:
            for _ in range(50):
                client.get("/products")
            assert gc.collect() < 50
        finally:
            gc.enable()
