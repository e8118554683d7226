"""A made-up platform gets a working receiver and import from the webhook contract alone."""

import asyncio
import contextlib
import hmac
import json
from dataclasses import replace
from datetime import datetime

import httpx
import pytest
from starlette.applications import Starlette

from kiwisync.commands.imports import import_files
from kiwisync.engine.job import Runtime, open_job
from kiwisync.errors import UsageError
from kiwisync.mapping.personal import PersonalFields
from kiwisync.model.records import Document, Record
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.webhooks import Contents, Route, Webhooks
from kiwisync.service import webhooks
from kiwisync.service.receiver import Receiver
from kiwisync.settings.model import Account, Settings, load_settings

SECRET = "segrêdo"
ORDER = {"id": "ord_1", "total": 4990, "made": "2026-03-01T12:00:00Z", "ip": "warehouse", "payer": "ana@example.com"}
PAID = {"topic": "order.paid", "order": ORDER}
CHANGED = {"topic": "order.changed", "order": {"id": "ord_1"}}


def sign(secret, sent_at, body):
    return hmac.new(secret.encode(), f"{sent_at}.".encode() + body, "sha256").hexdigest()


def is_signed(request, secret):
    sent_at = int(request.headers["acme-time"])
    is_fresh = abs(request.received_at.timestamp() - sent_at) < 300
    return is_fresh and hmac.compare_digest(sign(secret, sent_at, request.body), request.headers["acme-signature"])


def read(delivery):
    topic, order = delivery.payload["topic"], delivery.payload["order"]
    if topic == "order.paid":
        is_test = delivery.payload.get("sandbox", False)
        return Contents(topic, [Document("sale", order)], sale_id=order["id"], is_test=is_test)
    if topic == "order.changed":
        return Contents(topic, reread={"sales": [order["id"]]})
    return Contents(topic, is_ignored=topic == "order.viewed")


def map_order(order, context):
    made = datetime.fromisoformat(order["made"])
    row = {"status": "paid", "charge_amount_cents": order["total"], "created_at": made, "confirmed": True}
    row["sale_date"] = made.astimezone(context.zone).date()
    return [Record("sales", order["id"], row, [], Document("sale", order).packed())]


ACME = replace(
    PLATFORMS["chargefy"],
    name="acme",
    identity=None,
    recognise=lambda payload: "webhook" if "topic" in payload else None,
    mappers={"sale": map_order},
    webhooks=Webhooks(routes=(Route(is_signed),), read=read, id_header="acme-id"),
    personal_fields=PersonalFields(anywhere={"payer"}, emails={"payer"}),
)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(PLATFORMS, "acme", ACME)


def settings_of(site, **general):
    return Settings(site.url, accounts=(Account("acme", "acme", {"webhook_secret": f"newer, {SECRET}"}),), **general)


async def post(app, body, headers):
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1") as client:
        return (await client.post("/webhooks/acme", content=body, headers=headers)).status_code


def deliver(site, *bodies, ids=None, age=0, headers=None, **general):
    """Post the bodies to a receiver, and return its answers once it has processed them."""
    settings, answers = settings_of(site, **general), []
    with open_job("serve", settings, Runtime(site.clock), is_lasting=True) as job:
        receiver = Receiver(job, settings.accounts)
        receiver.start()
        app = Starlette(routes=webhooks.routes(webhooks.open_endpoints(settings), {}, receiver))
        with contextlib.closing(receiver):
            for body, delivery_id in zip(bodies, ids or range(len(bodies)), strict=True):
                raw, sent_at = json.dumps(body).encode(), int(site.clock.now().timestamp()) - age
                own = {"Acme-Id": str(delivery_id), "Acme-Time": str(sent_at)}
                own |= {"Acme-Signature": sign(SECRET, sent_at, raw)} | (headers or {})
                sent = {name: value for name, value in own.items() if value is not None}
                answers.append(asyncio.run(post(app, raw, sent)))
    return answers


def rereads(site):
    return dict(site.rows("SELECT name, value FROM sync_state WHERE name LIKE 'reread:%'"))


def test_a_snapshot_goes_through_the_mapper_of_the_api(site):
    assert deliver(site, PAID) == [200]
    assert site.one("SELECT charge_amount_cents FROM sales WHERE account = 'acme' AND id = 'ord_1'") == 4990


def test_each_delivery_asks_anew_for_its_record_to_be_read_again(site):
    deliver(site, CHANGED, ids=["first"])
    first = rereads(site)
    deliver(site, CHANGED, ids=["second"])
    assert list(first) == list(rereads(site)) == ["reread:sales:ord_1"]
    assert rereads(site) != first


@pytest.mark.parametrize(
    "wrong",
    [{"age": 600}, *({"headers": {name: it}} for name in ("Acme-Signature", "Acme-Time") for it in ("x", None))],
)
def test_a_stale_forged_or_malformed_request_is_refused(lite, wrong):
    assert deliver(lite, PAID, **wrong) == [401]
    assert lite.count("sync_deliveries") == 0


def test_a_repeat_is_known_by_the_id_in_its_header(lite):
    assert deliver(lite, PAID, PAID | {"attempt": 2}, ids=["same", "same"]) == [200, 200]
    assert lite.count("sync_deliveries") == 1


def test_a_repeat_is_known_by_the_id_in_its_body(lite, monkeypatch):
    monkeypatch.setitem(PLATFORMS, "acme", replace(ACME, webhooks=Webhooks((Route(is_signed),), read, id_field="id")))
    deliver(lite, PAID | {"id": "a"}, PAID | {"id": "a", "attempt": 2}, PAID | {"id": "b"})
    assert lite.count("sync_deliveries") == 2


@pytest.mark.parametrize(
    ("body", "state"),
    [
        (PAID | {"sandbox": True}, "test"),
        (PAID | {"topic": "order.teleported"}, "unknown"),
        (PAID | {"topic": "order.viewed"}, "booked"),
        ({"topic": "order.paid"}, "set_aside"),
        (PAID | {"order": {"id": "ord_1"}}, "set_aside"),
        (CHANGED | {"order": {"id": None}}, "set_aside"),
    ],
)
def test_a_delivery_that_brings_no_sale_is_kept_and_its_state_says_why(lite, body, state):
    assert deliver(lite, body) == [200]
    assert lite.column("SELECT state FROM sync_deliveries") == [state]
    assert lite.count("sales") == 0


def test_only_the_platforms_own_personal_fields_are_removed(lite):
    deliver(lite, PAID, personal_data=False)
    assert "ana@example.com" not in lite.everything()
    assert json.loads(lite.one("SELECT payload FROM sync_payloads"))["ip"] == "warehouse"


def test_a_secret_in_a_delivery_is_not_stored(lite, monkeypatch):
    def without_secrets(document):
        return Document(document.kind, {key: value for key, value in document.payload.items() if key != "api_key"})

    monkeypatch.setitem(PLATFORMS, "acme", replace(ACME, without_secrets=without_secrets))
    deliver(lite, PAID | {"api_key": "made-up-key"})
    assert json.loads(lite.one("SELECT payload FROM sync_deliveries")) == PAID


def load(site, *payloads, **general):
    file = site.folder / "saved.jsonl"
    file.write_text("\n".join(map(json.dumps, payloads)))
    import_files(settings_of(site, **general), Runtime(site.clock), [file])


def test_saved_deliveries_are_imported(lite):
    load(lite, PAID, CHANGED)
    assert lite.column("SELECT id FROM sales") == ["ord_1"]
    assert list(rereads(lite)) == ["reread:sales:ord_1"]


def test_an_unrecognised_payload_loses_the_personal_fields_of_every_platform(lite):
    load(lite, PAID, {"payer": "ana@example.com", "boleto_barcode": "2379", "note": "kept"}, personal_data=False)
    assert json.loads(lite.one("SELECT payload FROM sync_problems")).keys() == {"note", "kiwisync_customer_key"}


def test_the_receiver_needs_the_webhook_secret_but_no_api_secret(lite, monkeypatch):
    config = lite.folder / "accounts.toml"
    config.write_text(
        '[accounts.acme]\nwebhook_secret = "${HOOK_SECRET}"\n[accounts.kiwify]\nclient_secret = "${API_SECRET}"\n'
    )
    with pytest.raises(UsageError, match="HOOK_SECRET"):
        load_settings(config, lite.url, "tokens and ids")
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    assert list(webhooks.open_endpoints(load_settings(config, lite.url, "tokens and ids"))) == ["/webhooks/acme"]
