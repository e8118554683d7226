"""The docs say what the product does."""

import re
import shlex
import uuid
from pathlib import Path

import psycopg
import pytest
import typer.main

from kiwisync import Settings
from kiwisync.cli import app
from kiwisync.settings.loading import VARIABLES
from kiwisync.store import private
from kiwisync.store.migrate import migrate
from kiwisync.store.views import files
from tests import dictionary
from tests.support import postgres
from tests.support.guide import blocks
from tests.support.seller import open_shop
from tests.support.truth import plain

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
ALL = "\n".join(PAGES.values())


def commands(group=None, prefix=()):
    for name, command in (group or typer.main.get_command(app)).commands.items():
        yield from commands(command, (*prefix, name)) if hasattr(command, "commands") else [((*prefix, name), command)]


def test_the_data_dictionary_is_current():
    assert PAGES[ROOT / "docs/data-dictionary.md"] == dictionary.render(), "run `make docs`"


def test_every_command_flag_and_setting_is_documented():
    wanted = [f"kiwisync {' '.join(words)}" for words, _ in commands()]
    wanted += [option.opts[0] for _, command in commands() for option in command.params if "--" in option.opts[0]]
    wanted += [re.sub(r"^\w+?(_BASE_URL|_REQUESTS_PER_MINUTE)", r"<PLATFORM>\1", name) for name in VARIABLES]
    assert [item for item in wanted if item not in ALL] == []


def test_every_command_line_in_an_example_parses():
    code = "\n".join(re.findall(r"```\w+\n(.*?)```", ALL, re.DOTALL))
    lines = re.findall(r"(?:^ *|bin/|&& )kiwisync ([^#>\n]+)", code, re.MULTILINE)
    lines += [arguments.replace(",", "") for arguments in re.findall(r"args: \[(.+)\]", code)]
    assert len(lines) > 15
    for words in map(shlex.split, lines):
        ((name, command),) = (item for item in commands() if tuple(words[: len(item[0])]) == item[0])
        command.make_context("kiwisync", words[len(name) :])


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), file
            headings = re.findall(r"^#+ (.+)", PAGES.get(target, ""), re.MULTILINE)
            anchors = [heading.strip("`").lower().replace(" ", "-") for heading in headings]
            assert not anchor or anchor in anchors, anchor


def test_the_example_configuration_loads(monkeypatch):
    (text,) = blocks("configuration.md", "toml")
    Path("kiwisync.toml").write_text(text)
    for name in re.findall(r"\$\{(\w+)\}", text):
        monkeypatch.setenv(name, "value")
    assert [account.name for account in Settings.load().accounts] == ["escola", "loja"]


def comparable(rows):
    values = ([plain(value) for value in row] for row in rows)
    return sorted(repr([round(float(v), 4) if isinstance(v, int | float) else v for v in row]) for row in values)


def test_every_query_and_view_gives_the_same_rows_on_both_databases(new_site):
    queries = [
        query
        for page in ("bi.md", "catalogue.md", "subscriptions.md")
        for block in blocks(page, "sql")
        for query in block.split(";\n")
        if query.strip()
    ]
    with new_site("sqlite") as one, new_site("postgresql") as other:
        open_shop(one, other)
        # These two depend on the time of day, and `recovery_list` has rows only for a week.
        views = [view for view in files.names() if view not in ("bi_freshness", "recovery_list")]
        for query in [*queries, *(f"SELECT * FROM {view}" for view in views)]:
            assert comparable(one.rows(query)) == comparable(other.rows(query)) != [], query


@pytest.mark.parametrize("schema", ["public", "vendas"])
def test_the_read_only_role_sees_no_personal_data_and_every_other_view(new_site, server, schema):
    role = f"reader_{uuid.uuid4().hex[:8]}"
    with new_site("postgresql", migrated=False) as site:
        site.general["schema"] = schema
        migrate(site.database)
        with postgres.connect(site.url) as owner:
            owner.execute(blocks("bi.md", "pgsql")[0].replace("bi_reader", role).replace("public", schema))
        with postgres.connect(postgres.changed(site.url, username=role, password="choose-one")) as reader:
            for view in set(files.names()) - {"customer_access", "recovery_list"}:
                reader.execute(f"SELECT * FROM {view}")
            for statement in ["DELETE FROM products", *(f"TABLE {name}" for name in private.VIEWS + private.TABLES)]:
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    reader.execute(statement)
    with postgres.connect(server) as admin:
        admin.execute(f"DROP ROLE {role}")
