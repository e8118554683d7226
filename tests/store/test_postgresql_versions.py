"""The whole job on other versions of PostgreSQL, and behind PgBouncer."""

import contextlib
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from kiwisync.simulator import Simulator, orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.views import files
from tests.support import postgres
from tests.support.site import TOKEN, FastClock, Site, wait_until
from tests.support.truth import differences


def whole_job(url, folder):
    with Simulator(FastClock()) as simulator, contextlib.closing(Site(url, simulator, folder)) as site:
        site.general["schema"] = "shop"
        kiwify = site.add(Kiwify, 8, webhook_token=TOKEN)
        kiwify.add_sales(600, days=300)
        kiwify.fail("stall", path=next(iter(kiwify.products)))
        killed = site.spawn("sync")
        wait_until(lambda: len(kiwify.requests) > 12)
        assert site.spawn("sync").wait(60) == 4
        assert site.serve().post(orders.webhook(kiwify.add_sale(), kiwify.store_id)) == 200
        killed.kill()
        killed.wait()
        assert site.spawn("sync").wait(60) == 0
        kiwify.products.popitem()
        site.sync()
        assert differences(site) == []
        assert sum(site.count(view) > 0 for view in files.names()) >= 17
        assert site.spawn("sql", "SELECT * FROM bi_ticket_availability").wait(60) == 0


@pytest.mark.slow
def test_postgresql_18(tmp_path):
    with postgres.Server(postgres.bundled(18)) as server:
        whole_job(server.url, tmp_path)


@pytest.mark.system
def test_postgresql_15(tmp_path):
    with postgres.Server(Path("/usr/lib/postgresql/15")) as server:
        whole_job(server.url, tmp_path)


@pytest.mark.system
def test_pgbouncer_in_transaction_mode(tmp_path):
    folder, port = postgres.scratch_folder(), postgres.free_port()

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with postgres.Server() as server:
        (folder / "users").write_text(f'"postgres" "{postgres.PASSWORD}"\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={server.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n"
            "pool_mode = transaction\ndefault_pool_size = 5\nserver_round_robin = 1\n"
        )
        command = [shutil.which("pgbouncer") or "/usr/sbin/pgbouncer", "-q", "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=folder, **postgres.AS_USER) as pooler:
            try:
                wait_until(listening)
                whole_job(postgres.changed(server.url, port=port), tmp_path)
            finally:
                pooler.kill()
                shutil.rmtree(folder)
