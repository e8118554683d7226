"""What a user builds on `customer_access` survives an upgrade that changes the view."""

import shutil

from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.migrate import migrate
from kiwisync.store.views import files


def upgrade(site, monkeypatch):
    """Install a release in which `customer_access` has one more column, `added`."""
    monkeypatch.setattr(files, "FOLDER", shutil.copytree(files.FOLDER, site.folder / "views"))
    (file,) = files.FOLDER.rglob("customer_access.sql")
    header, query = file.read_text("utf-8").split("\n\n", 1)
    file.write_text(f"{header}\n-- added: It is new.\n\nSELECT old.*, 7 AS added FROM (\n{query}\n) AS old\n", "utf-8")
    migrate(site.database)
    assert site.one("SELECT added FROM customer_access") == 7


def buy(site):
    sale = site.add(Kiwify, 1).add_sale(status="paid")
    site.load(sale)
    return sale["customer"]["email"]


def test_a_users_view_survives(site, monkeypatch):
    email = buy(site)
    site.execute("CREATE VIEW students AS SELECT * FROM customer_access WHERE has_access")
    upgrade(site, monkeypatch)
    assert site.column("SELECT email FROM students") == [email]


def test_a_users_function_survives(hosted, monkeypatch):
    email = buy(hosted)
    # PostgreSQL records that a function of this form depends on the view, so dropping the view would take it along.
    hosted.execute(
        "CREATE FUNCTION is_student(who text) RETURNS boolean "
        "RETURN EXISTS (SELECT FROM customer_access WHERE email = who AND has_access)"
    )
    upgrade(hosted, monkeypatch)
    assert hosted.one(f"SELECT is_student('{email}')") is True
