"""A backslash in a setting stays a backslash, or is refused."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kiwisync import Settings
from kiwisync.errors import UsageError
from kiwisync.settings.dotenv import format_line, parse_lines
from kiwisync.settings.saving import save_dotenv
from kiwisync.store.urls import parse_url

URL = r"sqlite:///dados\vendas\ano\filial\novo\rio\teste\banco.db"


@pytest.mark.parametrize("quote", ["", "'", '"'])
def test_a_windows_path_is_read_as_it_was_typed(quote):
    Path(".env").write_text(f'# a="b"\n\nexport KIWISYNC_DATABASE_URL = {quote}{URL}{quote}  # "meu"')
    assert Settings.load().database_url == URL


@pytest.mark.parametrize("quote", ["'", '"'])
def test_doubled_backslashes_in_quotes_are_single_ones(quote):
    Path(".env").write_text("KIWISYNC_DATABASE_URL=" + quote + URL.replace("\\", "\\\\") + quote)
    assert Settings.load().database_url == URL


def test_a_path_is_saved_as_other_programs_read_it():
    save_dotenv(Path(".env"), {"KIWISYNC_DATABASE_URL": URL})
    assert Path(".env").read_text() == f"KIWISYNC_DATABASE_URL='{URL}'\n"


@given(st.text("\\'\"nb #=", min_size=1))
def test_any_mix_of_backslashes_and_quotes_is_read_back(value):
    assert [line.value for line in parse_lines(format_line("NAME", value))] == [value]


@pytest.mark.parametrize("line", [r'database_url = "sqlite:///a\banco.db"', r'database_url = "sqlite:///a\vendas.db"'])
def test_toml_in_double_quotes_is_refused_with_advice(line):
    Path("kiwisync.toml").write_text(line)
    with pytest.raises(UsageError, match="in single quotes"):
        Settings.load()


def test_no_file_gets_a_control_character_in_its_name():
    with pytest.raises(UsageError, match="control character"):
        parse_url("sqlite:///dados\vendas.db")
