"""The database that compose.yaml hands to kiwisync. The shell expands `${A:-b}` as Compose does."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
HOSTED = "postgresql://u:p@db.example.com/postgres"


def start(url):
    variables = {"KIWISYNC_DATABASE_URL": url, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"}
    command = ["sh", ROOT / "deploy/compose-entrypoint.sh", "--version"]
    return subprocess.run(command, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize(("given", "used"), [(HOSTED, HOSTED), ("", "postgresql://kiwisync:pw@database/kiwisync")])
def test_a_url_in_dotenv_wins_over_the_bundled_database(given, used):
    value = re.search(r"KIWISYNC_DATABASE_URL: (.+)", (ROOT / "compose.yaml").read_text())[1]
    variables = {"KIWISYNC_DATABASE_URL": given, "POSTGRES_PASSWORD": "pw"}
    assert subprocess.check_output(["/bin/sh", "-c", f'printf %s "{value}"'], env=variables, text=True) == used


@pytest.mark.parametrize("url", ["sqlite:///kiwisync.db", "postgresql://u:p@localhost:5432/d"])
def test_a_database_that_only_the_host_can_use_is_refused(url):
    result = start(url)
    assert result.returncode == 2
    assert "Remove it from .env" in result.stderr


def test_a_hosted_database_is_let_through():
    assert start(HOSTED).stdout.startswith("kiwisync")
