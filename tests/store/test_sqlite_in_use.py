"""What other programs do to a SQLite file while kiwisync has it open."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.backends.sqlite import backend
from tests.support.site import TOKEN, wait_until


@pytest.fixture
def sites_folder(tmp_path):
    """These tests need a real disk, which reuses the numbers of deleted files and keeps times of its own."""
    return tmp_path


@pytest.fixture
def shop(lite):
    return lite.add(Kiwify, 1, webhook_token=TOKEN, sales_since="2026-01-01")


def delivery(shop):
    return orders.webhook(shop.add_sale(status="paid"), shop.store_id)


def ask(file, sql):
    with closing(sqlite3.connect(file)) as connection:
        return connection.execute(sql).fetchall()


def test_forget_beside_an_open_reader_does_not_hold_up_the_receiver(lite, shop):
    lite.load(shop.add_sale(buyer=7))
    receiver, file = lite.serve(), lite.database.path
    with closing(sqlite3.connect(file, isolation_level=None)) as reader:
        reader.execute("BEGIN").execute("SELECT * FROM buyers").fetchall()
        patient = "from kiwisync.store.backends.sqlite import backend; backend.READERS_WAIT_SECONDS = 100"
        forget = lite.spawn("forget", "cliente000007@example.com", patch=patient)
        wait_until(lambda: lite.count("sync_erasures"))
        assert [receiver.post(delivery(shop)) for _ in range(20)] == [200] * 20
        assert forget.poll() is None
    assert forget.wait(30) == 0
    assert "cliente000007" not in lite.everything()


def test_forget_says_when_a_reader_keeps_the_old_pages(lite, shop, cli, monkeypatch):
    lite.load(shop.add_sale(buyer=7))
    monkeypatch.setattr(backend, "READERS_WAIT_SECONDS", 0)
    with lite.database.read() as reader:
        reader.exec_driver_sql("SELECT * FROM buyers").all()
        result = cli(lite, "forget", "cliente000007@example.com")
    assert result.code == 1
    assert "open query" in result.err


def delete(file, *suffixes):
    for suffix in suffixes:
        file.with_name(file.name + suffix).unlink()


RESTORES = {
    "renamed over": lambda file, backup: backup.replace(file),
    "deleted": lambda file, backup: delete(file, ""),
    "deleted with its logs and copied": lambda file, backup: (
        delete(file, "", "-wal", "-shm"),
        shutil.copy(backup, file),
    ),
    "copied over without its logs": lambda file, backup: (delete(file, "-wal", "-shm"), shutil.copy(backup, file)),
    "copied over": lambda file, backup: shutil.copy(backup, file),
}


@pytest.mark.parametrize(("command", "how"), [*(("serve", how) for how in RESTORES), ("run", "renamed over")])
def test_a_receiver_refuses_deliveries_once_its_file_is_replaced(lite, shop, command, how):
    file, backup = lite.folder / "kiwisync.db", lite.folder / "backup.db"
    shutil.copy(file, backup)
    lite.load(*(shop.add_sale() for _ in range(60)))
    receiver = lite.serve(command=command)
    assert receiver.post(delivery(shop)) == 200
    wait_until(lambda: ask(file, "SELECT state FROM sync_deliveries") == [("booked",)])
    RESTORES[how](file, backup)
    assert [receiver.post(delivery(shop)) for _ in range(2)] == [503, 503]
    assert receiver.health() == 503
    assert "while kiwisync had it open" in (lite.folder / "serve.log").read_text()


def test_a_checkpoint_by_another_program_is_not_taken_for_a_restore(lite, shop):
    receiver, file = lite.serve(), lite.folder / "kiwisync.db"
    assert receiver.post(delivery(shop)) == 200
    ask(file, "PRAGMA wal_checkpoint(TRUNCATE)")
    assert receiver.post(delivery(shop)) == 200
    assert ask(file, "SELECT count(*) FROM sync_deliveries") == [(2,)]


def test_a_restore_through_sqlite_itself_is_written_to(lite, shop):
    file, backup = lite.folder / "kiwisync.db", lite.folder / "backup.db"
    receiver = lite.serve()
    copy = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).backup(sqlite3.connect(sys.argv[2]))"
    subprocess.run([sys.executable, "-c", copy, file, backup], check=True)
    assert receiver.post(delivery(shop)) == 200
    subprocess.run([sys.executable, "-c", copy, backup, file], check=True)
    assert receiver.post(later := delivery(shop)) == 200
    assert ask(file, "SELECT sale_id FROM sync_deliveries") == [(later["order_id"],)]


@pytest.mark.parametrize("command", ["demo", "sync", "status", "check", "sql", "report", "migrate"])
def test_an_old_sqlite_is_named_before_any_work(lite, shop, cli, monkeypatch, command):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 26, 0))
    result = cli(lite, command)
    assert result.code == 1
    assert "brings its own SQLite" in " ".join((result.out + result.err).split())
