"""The files in deploy/, with the system's own systemd and Caddy."""

import configparser
import json
import os
import shlex
import ssl
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.postgres import free_port
from tests.support.site import TOKEN, Receiver, wait_until

pytestmark = pytest.mark.system

DEPLOY = Path(__file__).parents[1] / "deploy"
# So that Caddy uses only loopback, and leaves the system's certificates alone.
ON_LOOPBACK = "{\nadmin off\nskip_install_trust\nlocal_certs\nauto_https disable_redirects\ndefault_bind 127.0.0.1\n"


def test_systemd_accepts_the_unit(tmp_path):
    unit = (
        (DEPLOY / "kiwisync.service").read_text().replace("/opt/kiwisync/.venv/bin", str(Path(sys.executable).parent))
    )

    def complaints(text):
        (tmp_path / "kiwisync.service").write_text(text)
        result = subprocess.run(["systemd-analyze", "verify", "./kiwisync.service"], capture_output=True, text=True)
        return result.returncode, [line for line in result.stderr.splitlines() if "kiwisync" in line]

    assert complaints(unit) == (0, [])
    assert complaints(unit.replace("RestartSec", "RestartSek"))[1]


def test_through_caddy_a_delivery_lands_the_report_opens_and_no_log_has_a_secret(lite):
    kiwify = lite.add(Kiwify, 2, webhook_token=TOKEN, normalized_token="segredo-do-relay")
    lite.general["report_password"], unit, port = "segredo-do-relatorio", configparser.ConfigParser(), free_port()
    unit.read(DEPLOY / "kiwisync.service")
    (command,) = shlex.split(unit["Service"]["ExecStart"])[1:]
    behind = lite.serve(command=command)
    Path("Caddyfile").write_text((DEPLOY / "Caddyfile").read_text().replace("{\n", ON_LOOPBACK, 1))
    variables = {"SITE_DOMAIN": f"localhost:{port}", "SITE_UPSTREAM": f"127.0.0.1:{behind.port}"}
    variables |= dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(Path.cwd())) | {
        "PATH": os.environ["PATH"]
    }

    with Path("caddy.log").open("w") as log, subprocess.Popen(["caddy", "run"], env=variables, stderr=log) as caddy:
        try:
            root = Path("caddy/pki/authorities/local/root.crt")
            wait_until(lambda: list(Path("caddy").glob("certificates/local/localhost/*.json")) or caddy.poll())
            trust = ssl.create_default_context(cafile=root)
            with httpx.Client(base_url=f"https://localhost:{port}", verify=trust, trust_env=False) as client:
                front, login = Receiver(caddy, client, port), ("x", "segredo-do-relatorio")
                assert wait_until(front.health) == 404
                delivery = orders.webhook(kiwify.add_sale(), kiwify.store_id)
                assert (front.post(delivery), front.post(delivery, token="wrong")) == (200, 401)
                assert "Sales report" in client.get("/report", auth=login).text
                behind.process.terminate()
                behind.process.wait(30)
                relayed = "/webhooks/kiwify/normalized?token=segredo-do-relay"
                down = [
                    client.post(relayed, headers={"Authorization": "Bearer segredo-do-relay"}),
                    client.get("/report", auth=login),
                ]
                assert [*(reply.status_code for reply in down), front.post(delivery)] == [502] * 3
        finally:
            caddy.terminate()
    logged = Path("caddy.log").read_text() + (lite.folder / "serve.log").read_text()
    assert (logged.count('"status":502'), lite.count("sync_deliveries")) == (3, 1)
    signature = orders.signature(TOKEN, json.dumps(delivery).encode())
    assert [secret for secret in ("segredo", signature, "Basic ") if secret in logged] == []
