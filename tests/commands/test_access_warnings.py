"""`forget` warns when it ends someone's access, and `check` when Supabase would serve personal data."""

from kiwisync.simulator.kiwify import Kiwify
from tests.support import postgres
from tests.support.shops import first, shop


def said(result):
    return " ".join(f"{result.out} {result.err}".split())


def test_forget_warns_when_it_ends_access(site, cli):
    kiwify = shop(site)
    course = first(kiwify)
    payer, refunded = (kiwify.add_sale(product=course, status=it)["customer"]["email"] for it in ("paid", "refunded"))
    site.sync()
    assert "access" not in said(cli(site, "forget", refunded))
    assert f"would end the buyer's access to {course['name']}" in said(cli(site, "forget", payer.upper(), "--dry-run"))
    assert site.count("customer_access") == 1
    assert f"ended the buyer's access to {course['name']}" in said(cli(site, "forget", payer))
    assert site.count("customer_access") == 0


def test_check_names_the_role_and_the_personal_data_that_it_can_read(new_site, cli):
    with new_site("postgresql") as site:
        site.add(Kiwify)
        for role in ("anon", "authenticated"):
            postgres.add_role(site.url, role)
        site.execute("GRANT SELECT ON bi_sales, products TO anon, authenticated")
        assert "Data API" not in said(cli(site, "check"))

        site.execute("GRANT SELECT ON recovery_list, sync_payloads TO anon")
        site.execute("GRANT SELECT ON customer_access TO authenticated")
        site.execute("GRANT SELECT (email) ON abandoned_carts TO authenticated")
        report = said(cli(site, "check"))
        assert "in recovery_list, sync_payloads is open to the role `anon`" in report
        assert "in customer_access, abandoned_carts is open to the role `authenticated`" in report

        site.execute("REVOKE USAGE ON SCHEMA public FROM PUBLIC")
        assert "Data API" not in said(cli(site, "check"))
