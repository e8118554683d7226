"""Full disks, damaged files, bombs, poolers and other server versions."""

import contextlib
import os
import shutil
import socket
import subprocess
import zlib
from pathlib import Path

import pytest

from kiwisync.errors import DatabaseError
from kiwisync.simulator import Simulator, orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.upstream import Response
from kiwisync.store.schema import VIEWS
from tests.support import postgres
from tests.support.site import TOKEN, FastClock, Site, wait_until
from tests.support.truth import differences


def limit(resource, size):
    return f"import resource; resource.setrlimit(resource.RLIMIT_{resource}, ({size}, {size}))"


def failure(process):
    output = process.communicate(timeout=120)[0]
    assert "Traceback" not in output
    return process.returncode, output


def test_a_limit_on_file_size_fails_the_run_and_the_next_one_completes_it(lite):
    lite.add(Kiwify).add_sales(2000, days=300)
    code, output = failure(lite.spawn("sync", prelude=limit("FSIZE", 4_000_000)))
    assert (code, "space" in output, lite.count("sales") < 2000) == (1, True, True)
    lite.sync()
    assert (differences(lite), lite.one("PRAGMA integrity_check")) == ([], "ok")


@pytest.fixture
def small_disk():
    """A folder on a file system of its own, and a function that resizes it."""
    folder = postgres.scratch_folder()
    owner = f"uid={folder.stat().st_uid},mode=700"
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size=6m,{owner}", "tmpfs", folder], check=True)
    yield folder, lambda size: subprocess.run(["mount", "-o", f"remount,size={size}", folder], check=True)
    subprocess.run(["umount", folder], check=True)
    folder.rmdir()


@pytest.mark.system
def test_a_full_disk_fails_the_run_and_the_next_one_completes_it(engine, small_disk, tmp_path):
    folder, resize = small_disk
    with contextlib.ExitStack() as stack:
        url = f"sqlite:///{folder}/kiwisync.db"
        if engine == "postgresql":
            url = stack.enter_context(postgres.Server()).url
            with postgres.connect(url) as admin:
                admin.execute(f"CREATE TABLESPACE small LOCATION '{folder}'")
                admin.execute("ALTER ROLE postgres SET default_tablespace = small")
        site = stack.enter_context(contextlib.closing(Site(url, stack.enter_context(Simulator()), tmp_path)))
        site.add(Kiwify).add_sales(3000, days=600)
        code, output = failure(site.spawn("sync"))
        assert (code, "Free some space" in output) == (1, True)
        resize("64m")
        assert 0 < site.count("sales") < 3000
        assert (site.sync().needs_attention, differences(site)) == (False, [])


def test_a_read_only_file_is_named(lite):
    lite.add(Kiwify)
    (lite.folder / "kiwisync.db").chmod(0o444)
    # Root writes to anything unless it gives up its capabilities, here by leaving the first user namespace.
    prelude = "import ctypes; assert ctypes.CDLL(None).unshare(0x10000000) == 0" if os.geteuid() == 0 else ""
    code, output = failure(lite.spawn("sync", prelude=prelude))
    assert (code, "Make the file and its folder writable" in output) == (1, True)


@pytest.mark.parametrize("offset", [0, 200])
def test_a_corrupt_file_is_named_and_left_as_it_is(lite, cli, offset):
    lite.add(Kiwify)
    file = lite.folder / "kiwisync.db"
    damaged = file.read_bytes()[:offset].ljust(file.stat().st_size, b"x")
    file.write_bytes(damaged)
    for command in ("sync", "status"):
        result = cli(lite, command)
        assert (result.code, "from a backup" in result.err, file.read_bytes() == damaged) == (1, True, True)


def test_a_gzip_bomb_and_deep_nesting_are_refused_under_a_memory_cap(lite):
    kiwify, packer = lite.add(Kiwify), zlib.compressobj(wbits=31)
    start, block = (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    bomb, deep = list(kiwify.products)[:2]
    kiwify.fail(Response(200, start + block * 4000, {"Content-Encoding": "gzip"}), path=bomb)
    kiwify.fail(Response(200, b"[" * 2**23), path=deep)
    code, output = failure(lite.spawn("sync", "--only", "products", prelude=limit("DATA", 600 * 2**20)))
    assert (code, "32 MiB" in output, "64 levels" in output, lite.count("products")) == (3, True, True, 1)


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
        assert sum(site.count(view) > 0 for view in VIEWS) == 9
        assert site.spawn("sql", "SELECT * FROM bi_ticket_availability").wait(60) == 0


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


def test_a_dropped_connection_fails_the_run_loudly_and_the_lock_holds_back_no_vacuum(new_site, server):
    with new_site("postgresql") as site, postgres.connect(server) as admin:
        kiwify, name, horizons = site.add(Kiwify), site.database.url.database, []

        def drop(request):
            if request.path == "/products":
                sessions = f"FROM pg_stat_activity WHERE datname = '{name}' AND application_name = 'kiwisync'"
                horizons.extend(admin.execute(f"SELECT backend_xmin {sessions} AND state = 'idle in transaction'"))
                admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
                admin.execute(f"SELECT pg_terminate_backend(pid, 5000) {sessions}")

        kiwify.intercept = drop
        with pytest.raises(DatabaseError):
            site.sync(only="products")
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        kiwify.intercept = lambda request: None
        site.sync()
        assert (horizons, differences(site)) == ([(None,)], [])
