"""What a sale's payloads become."""

from datetime import UTC, datetime

import pytest

from tests.support.shops import oldest_first, shop, sync, wrong

pytestmark = pytest.mark.databases("either")


def test_sale_date_is_the_business_day_and_replay_applies_a_new_zone(site, kiwify):
    kiwify.add_sale(datetime(2025, 3, 2, 2, 59, tzinfo=UTC))
    sync(site)
    assert str(site.one("SELECT sale_date FROM bi_daily_sales")) == "2025-03-01"
    site.general["timezone"] = "Europe/Lisbon"
    assert "Run `kiwisync replay`" in sync(site).messages[0]
    site.run("replay")
    assert (str(site.one("SELECT sale_date FROM bi_daily_sales")), sync(site).outcome) == ("2025-03-02", "ok")


def test_customer_key_ignores_letter_case_and_sales_holds_no_personal_data(site, kiwify):
    one, other, third = (kiwify.add_sale(buyer=number) for number in (1, 1, 2))
    other["customer"]["email"] = f" {one['customer']['email'].upper()}"
    site.load(one, other, third)
    assert sorted(site.column("SELECT count(*) FROM sales GROUP BY customer_key")) == [1, 2]
    assert "000001" not in repr(site.rows("SELECT * FROM sales")).replace(".000001", "")


@pytest.mark.parametrize("affiliate", [None, {}, [], [{"amount": "7"}, {"amount": 9}], {"amount": 7}])
def test_every_shape_of_a_sale_is_mapped(site, kiwify, affiliate):
    sale = kiwify.add_sale(status="paid") | {"currency": "usd", "affiliate_commission": affiliate, "type": "bump"}
    sale["product"] |= {"offer_id": "o1", "offer_name": "Oferta"}
    sale["customer"] = {"cnpj": "00000000000100"}
    sale["payment"] |= {"fee_currency": "USD", "sale_tax_rate": 4.5}
    sale["scheduled_installment"] = {
        "id": "s1",
        "status": "active",
        "installment_number": 2,
        "installment_quantity": 3,
        "due_date": "2026-01-10",
        "next_charge_date": "2026-02-10",
        "installment_amount": 50,
        "total_amount": 150,
        "customer_access": {"has_access": True},
        "charges": {"future": [{"amount": 50.0}], "completed": []},
    }
    site.load(sale)
    names = "currency, charge_currency, fee_currency, sale_tax_rate, offer_name, installment_total_amount_cents"
    assert site.one(f"SELECT {names} FROM sales") == ("USD", "BRL", "USD", 4.5, "Oferta", 150)
    assert site.one("SELECT cnpj FROM buyers") == "00000000000100"
    amounts = site.column("SELECT amount_cents FROM sale_splits WHERE role = 'affiliate' ORDER BY id")
    assert amounts == ([9, 7] if affiliate and isinstance(affiliate, list) else [7] if affiliate else [])
    assert site.load(sale).updated == 0


def test_a_short_item_blanks_nothing_and_an_old_file_undoes_nothing(site, kiwify):
    paid = kiwify.add_sale(status="paid")
    refunded = kiwify.set_status(paid["id"], "refunded")
    short = {key: refunded[key] for key in ("id", "status", "created_at", "updated_at", "net_amount", "currency")}
    for payload in (paid, {"pagination": {"count": 1}, "data": [short]}, paid):
        site.load(payload)
    assert site.one("SELECT status, fee_cents FROM sales") == ("refunded", paid["payment"]["fee"])


def test_a_first_sync_refreshes_sales_that_were_imported_before(site):
    kiwify = shop(site, 250, days=20)
    site.load(*map(kiwify.sales.get, kiwify.sales.entries))
    kiwify.set_status(oldest_first(kiwify)[0], "pending_refund")
    site.clock.advance(days=2)
    assert (sync(site).updated, wrong(site)) == (1, [])
