"""The manual's steps work when they are followed."""

import os
import shlex
import subprocess

import openpyxl
import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.schema import metadata
from tests.support import guide, postgres
from tests.support.guide import blocks
from tests.support.live import booked
from tests.support.site import TOKEN
from tests.support.truth import differences


@pytest.mark.slow
@pytest.mark.parametrize("page", guide.LANGUAGES)
def test_the_guide(page, tmp_path):
    assert guide.follow(page, tmp_path) == ["demo", "init", "sync", "verify", "sql", "sql", "report", "run", "status"]


def shell(script, site):
    variables = {"PATH": f"{postgres.bundled(16) / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", script], cwd=site.folder, env=variables | site.environment(), check=True)


@pytest.mark.system
def test_a_backup_made_while_it_runs_restores_everything_and_the_sync_goes_on(site, new_site, engine):
    back_up, restore = blocks("upgrade.md", "sh")[:2] if site.is_sqlite else blocks("upgrade.md", "sh")[2:4]
    kiwify = site.add(Kiwify, webhook_token=TOKEN, sales_since=f"{site.clock.now().year - 1}-01-01")
    first, second = (kiwify.add_sale(status="paid") for _ in range(2))
    site.sync()
    receiver = site.serve()
    cart = orders.abandoned_cart(
        kiwify.random, next(iter(kiwify.products.values())), kiwify.store_id, site.clock.now(), 1
    )
    booked(site, receiver, cart, orders.webhook(kiwify.set_status(first["id"], "refunded"), kiwify.store_id))
    kept = site.snapshot(metadata.tables.keys() - {"sync_runs"})
    assert all(kept[table] for table in ("sync_deliveries", "sync_changes", "abandoned_carts"))
    shell(back_up, site)
    kiwify.set_status(second["id"], "refunded")
    kiwify.add_sale()

    with new_site(engine, migrated=False) as new:
        (backup,) = [*site.folder.glob("*-backup.db"), *site.folder.glob("*.dump")]
        assert backup.stat().st_mode & 0o077 == 0
        backup.rename(new.folder / backup.name)
        shell(restore, new)
        assert new.snapshot(kept) == kept
        new.upstreams, new.options = site.upstreams, site.options
        assert ({run.outcome for run in new.sync().runs}, differences(new)) == ({"ok"}, [])
        assert new.count("bi_money_movements", "movement = 'refund'") == 2


def test_a_buyer_is_shown_their_own_data_and_then_erased(site, kiwify, cli):
    sale = kiwify.add_sale()
    sale["customer"]["email"] = "Buyer@example.com"
    site.load(sale, kiwify.add_sale())
    for line in "".join(blocks("privacy.md", "sh")).splitlines():
        assert cli(site, *shlex.split(line)[1:]).code == 0
    header, row = openpyxl.load_workbook(site.folder / "buyer.xlsx").active.values
    assert (row[header.index("cpf")], site.count("buyers")) == (sale["customer"]["cpf"], 1)


def test_the_scheduled_examples_fail_without_a_database_url(lite, monkeypatch):
    lite.add(Kiwify, sales_since=f"{lite.clock.now():%Y}-01-01")
    keys = {name: value for name, value in lite.environment().items() if name.startswith("KIWIFY_")}
    assert lite.spawn("sync", variables=keys | {"KIWISYNC_DATABASE_URL": ""}).wait(60) == 2  # GitHub Actions
    (lite.folder / "kiwisync.toml").write_text(blocks("scheduling.md", "toml")[0])
    assert lite.spawn("sync", variables=keys).wait(60) == 2

    exec(blocks("scheduling.md", "python")[0], example := {})
    for name, value in keys.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(KeyError, match="KIWISYNC_DATABASE_URL"):
        example["sync_checkouts"]()
    assert lite.count("products") == 0
    monkeypatch.setenv("KIWISYNC_DATABASE_URL", lite.url)
    example["sync_checkouts"]()
    assert lite.count("products") == 3
