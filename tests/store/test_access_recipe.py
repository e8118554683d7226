"""The manual's SQL about access works as printed, in both languages, with roles and claims like Supabase's."""

import contextlib
import json
import re
import uuid
from types import SimpleNamespace

import pytest
from psycopg.errors import InsufficientPrivilege

from kiwisync.simulator import Simulator
from kiwisync.store.migrate import migrate
from tests.support import postgres
from tests.support.guide import blocks
from tests.support.site import FastClock, Site

# Supabase grants whatever is created in `public` to the roles of its Data API.
SUPABASE = """
CREATE ROLE anon;
CREATE ROLE authenticated;
CREATE SCHEMA auth;
GRANT USAGE ON SCHEMA public, auth TO anon, authenticated;
ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon, authenticated;
ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON FUNCTIONS TO anon, authenticated;
CREATE TABLE auth.users (id uuid PRIMARY KEY, email varchar(255), email_confirmed_at timestamptz);
CREATE FUNCTION auth.uid() RETURNS uuid LANGUAGE sql STABLE
RETURN CAST(CAST(nullif(current_setting('request.jwt.claims', true), '') AS jsonb) ->> 'sub' AS uuid);
CREATE TABLE lessons (product_id text);
INSERT INTO lessons VALUES ('course'), ('ebook'), ('workshop');
CREATE TABLE aulas AS TABLE lessons;
"""
PAGES = {"access.md": "lessons", "acesso.md": "aulas"}
MINE = "SELECT product_id FROM public.my_access() WHERE has_access"


def sale(email, product, status="paid"):
    return {
        "id": f"{email}-{product}",
        "created_at": "2025-03-09T12:00:00Z",
        "status": status,
        "net_amount": 9700,
        "product": {"id": product, "name": product.title()},
        "customer": {"email": email},
    }


@pytest.fixture(scope="module")
def shop(server, tmp_path_factory):
    """Everyone has bought before anyone signs up."""
    with (
        postgres.new_database(server) as url,
        Simulator(FastClock()) as simulator,
        contextlib.closing(Site(url, simulator, tmp_path_factory.mktemp("access"))) as site,
    ):
        site.general["schema"] = "kiwisync"
        migrate(site.database, quiet=True)
        site.load(
            sale("MARIA@example.com", "course"),
            sale("maria@example.com", "ebook", "refunded"),
            sale("joao@example.com", "workshop"),
        )
        yield site


@pytest.fixture(params=PAGES)
def project(request, shop):
    """The page's SQL has run, in a transaction that is rolled back."""
    # Roles belong to the whole server, which other tests share.
    suffix = uuid.uuid4().hex[:8]
    with postgres.connect(shop.url) as connection, connection.transaction(force_rollback=True):

        def execute(sql, *values):
            return connection.execute(re.sub(r"\b(anon|authenticated|access_reader)\b", rf"\1_{suffix}", sql), *values)

        def sign_up(email, confirmed=True):
            user = str(uuid.uuid4())
            execute("INSERT INTO auth.users VALUES (%s, %s, CASE WHEN %s THEN now() END)", [user, email, confirmed])
            return {"sub": user, "email": email}

        def ask(query, claims=None, role="authenticated"):
            with connection.transaction(force_rollback=True):
                execute(f"SET LOCAL ROLE {role}")
                execute("SELECT set_config('request.jwt.claims', %s, true)", [json.dumps(claims or {})])
                return [row[0] for row in execute(query)]

        for sql in (SUPABASE, *blocks(request.param, "pgsql")):
            execute(sql)
        yield SimpleNamespace(sign_up=sign_up, ask=ask, lessons=f"TABLE public.{PAGES[request.param]}")


def test_each_user_sees_only_what_they_bought_before_signing_up(project):
    maria, joao = project.sign_up("Maria@Example.com"), project.sign_up("joao@example.com")
    assert project.ask(MINE, maria) == ["course"]
    assert project.ask(MINE, joao) == ["workshop"]


def test_a_user_is_told_why_access_ended(project):
    query = "SELECT reason FROM public.my_access() WHERE NOT has_access"
    assert project.ask(query, project.sign_up("maria@example.com")) == ["refunded"]


def test_an_unconfirmed_email_gives_nothing_whatever_the_metadata_says(project):
    claims = project.sign_up("maria@example.com", confirmed=False) | {"user_metadata": {"email_verified": True}}
    assert project.ask("SELECT * FROM public.my_access()", claims) == []


@pytest.mark.parametrize("email", ["ana@example.com", None])
def test_a_buyers_email_in_the_claims_gives_another_user_nothing(project, email):
    project.sign_up("maria@example.com")
    claims = project.sign_up(email) | {"email": "maria@example.com", "user_metadata": {"email": "maria@example.com"}}
    assert project.ask("SELECT * FROM public.my_access()", claims) == []


def test_a_visitor_cannot_call_the_function(project):
    with pytest.raises(InsufficientPrivilege, match="function my_access"):
        project.ask(MINE, role="anon")


@pytest.mark.parametrize("role", ["anon", "authenticated"])
def test_our_schema_stays_closed_to_the_data_api(project, role):
    with pytest.raises(InsufficientPrivilege, match="schema kiwisync"):
        project.ask("TABLE kiwisync.customer_access", project.sign_up("maria@example.com"), role)


def test_the_policy_shows_only_the_lessons_that_are_paid_for(project):
    assert project.ask(project.lessons, project.sign_up("maria@example.com")) == ["course"]
    assert project.ask(project.lessons, role="anon") == []


@pytest.mark.parametrize("page", PAGES)
def test_the_servers_role_runs_the_lookup_and_reads_nothing_else(shop, page):
    role, setup = f"reader_{uuid.uuid4().hex[:8]}", blocks(page, "pgsql")[0]
    url = postgres.changed(shop.url, username=role, password=re.search(r"PASSWORD '(.+)'", setup)[1])
    with postgres.connect(shop.url) as owner:
        owner.execute(setup.replace("access_reader", role))
        try:
            with postgres.connect(url) as app:
                assert app.execute(blocks(page, "sql")[0]).fetchall() == [("course", "Course", None, "purchase")]
                for table in ("buyers", "sales"):
                    with pytest.raises(InsufficientPrivilege):
                        app.execute(f"TABLE {table}")
        finally:
            owner.execute(f"DROP OWNED BY {role}; DROP ROLE {role}")
