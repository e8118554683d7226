"""A payee is one person under any id, and the account is not its own payee."""

from itertools import permutations

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.model.payees import pseudonym
from tests.store.test_closed_months import webhook
from tests.store.test_money_views import sale, table

CPF = "52998224725"
EARNED = "SELECT sum(earned) FROM bi_earnings GROUP BY payee_key ORDER BY 1"


def partner(account_id, document=None, cents=1000):
    return {"account_id": account_id, "document_id": document, "legal_name": "Ana", "net_amount_split": cents}


def by_api(site):
    site.load(sale("api", revenue_partners=[partner("ana-1", "529.982.247-25")]))


def by_webhook(site):
    store = {"id": "ana-2", "type": "coproducer", "email": "Ana@example.com", "value": 1000}
    site.load(webhook("hook", Commissions={"my_commission": 8000, "currency": "BRL", "commissioned_stores": [store]}))


def by_export(site, folder):
    path = folder / "sales.csv"
    path.write_text(
        "ID da venda,Status,Produto,Email,Valor líquido,Data de Criação,"
        "Documentos dos coprodutores,Emails dos coprodutores,Comissões dos coprodutores\n"
        f"AbCdEfG,paid,Curso,buyer@example.com,80.00,20/01/2025 12:00:00,{CPF},ana@example.com,10.00\n",
        encoding="utf-8",
    )
    site.run("import_files", [path])


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.databases("either")
def test_one_co_producer_is_one_payee_in_any_order_of_sources(site, tmp_path, order):
    steps = [by_api, by_webhook, lambda site: by_export(site, tmp_path)]
    for step in order:
        steps[step](site)
    assert table(site, EARNED) == [(30,)]
    assert site.column("SELECT DISTINCT payee_key FROM sale_splits") == [pseudonym("ana@example.com")]


def test_forgetting_the_buyer_and_a_replay_keep_the_payee(site, tmp_path):
    by_api(site)
    by_webhook(site)
    by_export(site, tmp_path)
    forget_buyer(site.database, "buyer@example.com", site.clock.now())
    site.run("replay")
    assert table(site, EARNED) == [(30,)]


def test_namesakes_are_told_apart_by_a_document_of_which_no_key_is_made(lite):
    documents = {"a": CPF, "b": CPF, "c": "11144477735"}
    lite.load(*(sale(key, revenue_partners=[partner(None, it)]) for key, it in documents.items()))
    assert table(lite, EARNED) == [(10,), (20,)]
    assert pseudonym(CPF) not in lite.column("SELECT payee_key FROM bi_earnings")


def test_an_affiliate_with_two_addresses_has_all_their_sales(site):
    for key, email in (("a", "ana@example.com"), ("b", "ana@example.org")):
        site.load(sale(key, affiliate_commission={"email": email, "document": CPF, "amount": 1000}))
    listed = {"id": "f:A", "affiliate_id": "f", "commission": 10, "product": {"id": "A"}}
    for email in ("ana@example.com", "ana@example.org"):
        site.load(listed | {"email": email})
        assert table(site, "SELECT earned FROM bi_affiliates") == [(20,)]


def test_the_accounts_own_share_is_not_what_others_earned(site):
    halves = [partner("one", cents=4500), partner("other", cents=4500)]
    site.load(
        sale("a", sale_type="affiliate", net_amount=3000, affiliate_commission={"email": "a@b.co", "amount": 3000}),
        sale("b", sale_type="coproducer", net_amount=4500, revenue_partners=halves),
    )
    assert table(site, "SELECT sale_id, earned FROM bi_earnings") == [("b", 45)]
    query = "SELECT affiliate_amount, partner_amount, other_deductions FROM bi_sales ORDER BY id"
    assert table(site, query) == [(0, 0, None), (0, 45, None)]


def test_a_commission_that_went_back_was_not_earned(lite):
    commission = {"affiliate_commission": {"email": "ana@example.com", "amount": 1000}}
    lite.load(sale("a", **commission), sale("b", status="refunded", **commission))
    assert table(lite, EARNED) == [(10,)]


def test_an_affiliate_keeps_a_commission_while_its_refund_is_only_requested(site):
    site.load(sale("a", status="refund_requested", affiliate_commission={"email": "ana@example.com", "amount": 1000}))
    site.load({"id": "f:A", "affiliate_id": "f", "commission": 10, "product": {"id": "A"}, "email": "ana@example.com"})
    assert table(site, "SELECT earned FROM bi_affiliates") == [(10,)]
    assert table(site, "SELECT net_revenue FROM bi_affiliates") == [(0,)]
