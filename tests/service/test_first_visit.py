"""What a browser or a platform is told while a setting is still missing."""

import pytest

from kiwisync.platforms import PLATFORMS
from kiwisync.service.webhooks import missing_secrets
from kiwisync.settings.model import Account, Settings
from kiwisync.simulator.kiwify import Kiwify


@pytest.mark.parametrize("platform", PLATFORMS)
def test_each_platforms_closed_route_names_its_setting(platform):
    setting = "webhook_token" if platform == "kiwify" else "webhook_secret"
    missing = missing_secrets(Settings("sqlite://", accounts=(Account("loja", platform, {}),)), None)
    assert missing["/webhooks/loja"] == f"`{setting}` of [accounts.loja]"
    assert missing[f"/webhooks/{platform}"] == f"{platform}_{setting}".upper()


def test_without_a_password_or_a_token_it_says_what_to_set_and_logs_a_flood_once(lite):
    lite.add(Kiwify, 0, sales_since="2026-01-01")
    client = lite.serve(command="run").client
    assert "set KIWISYNC_REPORT_PASSWORD" in client.get("/").text
    assert {client.post("/webhooks/kiwify?signature=abc123").status_code for _ in range(20)} == {503}
    assert {client.post(f"/webhooks/abc123-{n}").status_code for n in range(20)} == {404}
    log = (lite.folder / "serve.log").read_text()
    assert log.count("KIWIFY_WEBHOOK_TOKEN is not set") == 1
    assert log.count("unknown route") == 1
    assert "abc123" not in log
    assert lite.count("sync_deliveries") == 0


def test_the_receiver_alone_says_how_to_open_the_report_in_the_configured_language(lite):
    lite.add(Kiwify, 0, webhook_token="a-token-for-this-test")
    lite.general["language"] = "pt-BR"
    text = lite.serve().client.get("/").text
    assert "relatório" in text
    assert "`kiwisync run`" in text
